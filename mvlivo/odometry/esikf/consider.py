"""Consider states: calibration that the filter takes for exact, while it gathers evidence on it.

A calibration that is simply estimated wanders wherever the motion leaves it unobservable, and takes
the pose with it. So each update only records what it says about the calibration's errors, and how
the state depends on them (Friedland, "Treatment of bias in recursive filtering", 1969). A later
correction gives the very state that the filter would have had with the new values from the start.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mvlivo.odometry.esikf.state import Belief, Consider


def considering(belief: Belief, sensitivity: np.ndarray) -> Belief:
    """With a further consider state for each column: the state's change at one prior sigma."""
    count = sensitivity.shape[1]
    zeros = np.zeros(count)
    new = Consider(sensitivity, zeros, np.eye(count), np.zeros((count, count)), zeros)
    if (old := belief.consider) is not None:
        new = Consider(
            np.hstack([old.sensitivity, new.sensitivity]),
            np.concatenate([old.mean, new.mean]),
            block_diag(old.covariance, new.covariance),
            block_diag(old.information, new.information),
            np.concatenate([old.information_vector, new.information_vector]),
        )
    return replace(belief, consider=new)


def corrected(belief: Belief, change: np.ndarray) -> Belief:
    """Change the calibration, and move the other states as if that had been given."""
    assert (old := belief.consider) is not None
    new = old._replace(
        mean=old.mean - change, information_vector=old.information_vector - old.information @ change
    )
    return replace(belief, state=belief.state.plus(old.sensitivity @ change), consider=new)


def likely_errors(belief: Belief, sensor: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the errors in a sensor's block of the state."""
    return errors_of(belief, np.eye(len(belief.covariance))[belief.state.columns(sensor)])


def errors_of(belief: Belief, by_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the errors that the calibration leaves in these quantities."""
    if (consider := belief.consider) is None:
        return np.zeros(len(by_state)), np.zeros((len(by_state),) * 2)
    rows = by_state @ consider.sensitivity
    return rows @ consider.mean, rows @ consider.covariance @ rows.T


def covariance_by_sensor(belief: Belief, by_state: np.ndarray, sensor: str) -> np.ndarray:
    """What one sensor's calibration leaves in these quantities, if the others' were known."""
    if (consider := belief.consider) is None:
        return np.zeros((len(by_state),) * 2)
    is_own = consider.sensitivity[belief.state.columns(sensor)].any(0)
    information = np.linalg.inv(consider.covariance)[is_own][:, is_own]
    rows = by_state @ consider.sensitivity[:, is_own]
    return rows @ np.linalg.solve(information, rows.T)
