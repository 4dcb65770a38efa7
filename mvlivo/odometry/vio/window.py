"""The states that come and go with the tracks: keyframes' poses, and triangulated depths.

A keyframe's six states are the rotation and translation by which its view has been corrected
since it was taken. A depth is one state, the inverse range along the track's first ray.
"""

from dataclasses import dataclass, replace

import numpy as np

from mvlivo.odometry.esikf.state import Belief, Block, State

WINDOW = "camera_window"
NO_STATE = -1  # in place of an index into the window


@dataclass(frozen=True)
class Window(Block):
    values: np.ndarray


def window_values(state: State) -> np.ndarray:
    return state.blocks[WINDOW].values


def with_values(belief: Belief, values: np.ndarray) -> Belief:
    blocks = {**belief.state.blocks, WINDOW: Window(values)}
    return replace(belief, state=replace(belief.state, blocks=blocks))


def extended(belief: Belief, values: np.ndarray, by_state: np.ndarray, noise: np.ndarray) -> Belief:
    """With more states, whose errors are `by_state` times the others' plus their own `noise`."""
    if WINDOW not in belief.state.blocks:
        belief = belief.with_block(WINDOW, Window(np.zeros(0)))
    size, end = len(belief.covariance), belief.state.columns(WINDOW).stop
    covariance = np.empty((size + len(values),) * 2)
    covariance[:size, :size] = belief.covariance
    covariance[size:, :size] = cross = by_state @ belief.covariance
    covariance[:size, size:], covariance[size:, size:] = cross.T, cross @ by_state.T + noise
    if (consider := belief.consider) is not None:
        rows = consider.sensitivity, by_state @ consider.sensitivity
        consider = consider.mapped(np.vstack(rows))
    belief = replace(belief, covariance=covariance, consider=consider)
    if end < size:  # another sensor's block came after the window
        belief = belief.rearranged(np.r_[:end, size : len(covariance), end:size])
    return with_values(belief, np.concatenate([window_values(belief.state), values]))


def reduced(belief: Belief, kept: np.ndarray) -> Belief:
    """With the window's states marginalised out, but for those that the mask keeps."""
    stay = np.ones(len(belief.covariance), bool)
    stay[belief.state.columns(WINDOW)] = kept
    return with_values(belief.rearranged(np.flatnonzero(stay)), window_values(belief.state)[kept])
