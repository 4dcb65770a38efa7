"""Calibration that stays as it was given until the data contradict it.

A state that is merely estimated wanders wherever the motion leaves it unobservable, and takes the
pose with it. So the filter runs as if such a state were exact, and works out on the side what it
would have estimated (Friedland, "Treatment of bias in recursive filtering", 1969). Correcting the
state gives the very estimate that the filter would have had with the new value from the start.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mvlivo.odometry.esikf.state import Belief, Held


def hold(belief: Belief, columns: slice, sigmas: np.ndarray, sensitivity: np.ndarray) -> Belief:
    """`sensitivity` says how the other states' estimates rest on the given values."""
    indices = np.arange(columns.start, columns.stop)
    sensitivity = sensitivity.copy()
    sensitivity[columns] = np.eye(len(indices))
    held = Held(indices, sensitivity, np.diag(sigmas**-2.0), np.zeros(len(indices)))
    if (old := belief.held) is not None:
        held = Held(
            np.concatenate([old.columns, held.columns]),
            np.hstack([old.sensitivity, held.sensitivity]),
            block_diag(old.information, held.information),
            np.concatenate([old.evidence, held.evidence]),
        )
    return replace(belief, held=held)


def likely_errors(belief: Belief) -> tuple[np.ndarray, np.ndarray]:
    """For every state, its most likely error (zero unless it is held) and standard deviation."""
    errors, variances = np.zeros(len(belief.covariance)), np.abs(belief.covariance.diagonal())
    if (held := belief.held) is not None:
        covariance = np.linalg.inv(held.information)
        errors[held.columns], variances[held.columns] = (
            covariance @ held.evidence,
            np.abs(covariance.diagonal()),
        )
    return errors, np.sqrt(variances)


def corrected(belief: Belief, columns: slice, errors: np.ndarray) -> Belief:
    """Hold some states at other values, and move the rest as if those had been given."""
    assert (held := belief.held) is not None
    change = np.zeros(len(belief.covariance))
    change[columns] = errors
    change = change[held.columns]
    held = held._replace(evidence=held.evidence - held.information @ change)
    return replace(belief, state=belief.state.plus(held.sensitivity @ change), held=held)


def faded(belief: Belief, columns: slice, variances: np.ndarray) -> Belief:
    """Let some held states walk, so that old evidence loses its weight."""
    assert (held := belief.held) is not None
    noise = np.zeros(len(belief.covariance))
    noise[columns] = variances
    fade = np.linalg.inv(np.eye(len(held.columns)) + held.information * noise[held.columns])
    held = held._replace(information=fade @ held.information, evidence=fade @ held.evidence)
    return replace(belief, held=held)
