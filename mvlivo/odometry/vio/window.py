"""A camera's states that come and go with its tracks: keyframes' poses, and triangulated depths.

A keyframe's six states are the rotation and translation by which its view has been corrected
since it was taken. A depth is one state, the inverse range along the track's first ray.
"""

from dataclasses import dataclass, replace

import numpy as np

from mvlivo.odometry.esikf.state import Belief, Block, State

NO_STATE = -1  # in place of an index into the window


@dataclass(frozen=True)
class Window(Block):
    values: np.ndarray


def window_of(camera: str) -> str:
    """The name of its block."""
    return f"{camera}_window"


def window_values(state: State, camera: str) -> np.ndarray:
    return state.blocks[window_of(camera)].values


def with_values(belief: Belief, camera: str, values: np.ndarray) -> Belief:
    blocks = {**belief.state.blocks, window_of(camera): Window(values)}
    return replace(belief, state=replace(belief.state, blocks=blocks))


def extended(
    belief: Belief, camera: str, values: np.ndarray, by_state: np.ndarray, noise: np.ndarray
) -> Belief:
    """With more states, whose errors are `by_state` times the others' plus their own `noise`."""
    if window_of(camera) not in belief.state.blocks:
        belief = belief.with_block(window_of(camera), Window(np.zeros(0)))
    size, end = len(belief.covariance), belief.state.columns(window_of(camera)).stop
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
    return with_values(
        belief, camera, np.concatenate([window_values(belief.state, camera), values])
    )


def reduced(belief: Belief, camera: str, kept: np.ndarray) -> Belief:
    """With the window's states marginalised out, but for those that the mask keeps."""
    stay = np.ones(len(belief.covariance), bool)
    stay[belief.state.columns(window_of(camera))] = kept
    return with_values(
        belief.rearranged(np.flatnonzero(stay)), camera, window_values(belief.state, camera)[kept]
    )
