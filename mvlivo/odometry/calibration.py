"""The one policy by which the LiDARs' and the camera's calibration is corrected.

Each parameter stays as given until the data contradict it. Real errors are correlated in time, so
the evidence is kept in separate stretches, and counts only as far as those agree.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvlivo.geometry.statistics import rms
from mvlivo.odometry import tuning
from mvlivo.odometry.esikf.consider import considering, corrected
from mvlivo.odometry.esikf.state import Belief

Limits = Mapping[tuple[str, str], float]  # of a parameter's correction, by its sensor and name


class Parameter(NamedTuple):
    """Values that are right or wrong together, such as an extrinsic's rotation."""

    sensor: str
    name: str
    directions: np.ndarray  # (block's dimension, N): the block by the parameter's values
    sigma: float  # of a value's error, before any data
    resolution: float  # a smaller error cannot be told from those that the model lacks
    careful_sigma: float = 0.0  # while it is not contradicted; with 0 it then stays as given
    walk: float = 0.0  # in the root of a second; it makes old evidence fade


class Evidence(NamedTuple):
    """Independent measurements of the calibration's error, from the given values."""

    directions: np.ndarray  # (M, C) unit rows
    values: np.ndarray  # (M,)
    variances: np.ndarray  # (M,)

    @property
    def observable(self) -> "Evidence":
        return Evidence(*(part[self.variances < tuning.OBSERVABLE_SHARE**2] for part in self))

    @property
    def tempered(self) -> "Evidence":
        """With weak evidence made weaker still, since noise fakes some in every direction."""
        weakness = self.variances / tuning.TRUSTED_SHARE**2
        return self._replace(variances=self.variances * (1 + weakness**2))

    def widened(self, floors: np.ndarray) -> "Evidence":
        """Allowing for errors that all the stretches share: the columns, at one sigma each."""
        rows = self.directions @ floors
        variances, axes = np.linalg.eigh(np.diag(self.variances) + rows @ rows.T)
        return Evidence(axes.T @ self.directions, axes.T @ self.values, variances)

    def fit(self, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The most likely errors under these prior sigmas, where 1 frees a value and 0 holds it as
        given. Also their covariance, and the chi-square that remains."""
        rows = self.directions * sigmas
        weighted = rows.T / self.variances
        covariance = np.linalg.inv(np.eye(len(sigmas)) + weighted @ rows)
        errors = covariance @ (weighted @ self.values)
        cost = self.values @ ((self.values - rows @ errors) / self.variances)
        return errors * sigmas, covariance * np.outer(sigmas, sigmas), float(cost)

    def gains(self, sigmas: np.ndarray, others: np.ndarray) -> np.ndarray:
        """By how much each row of `others` would lower the chi-square of the fit with `sigmas`.

        A row is wider in a few values, so that is a small update of the one fit.
        """
        rows = self.directions * sigmas
        weighted = np.linalg.solve(np.diag(self.variances) + rows @ rows.T, self.directions)
        matrix, vector = self.directions.T @ weighted, self.values @ weighted
        more = np.sqrt(others**2 - sigmas**2)
        own = np.argsort(more == 0, kind="stable")[:, : np.count_nonzero(more, 1).max()]
        more = np.take_along_axis(more, own, 1)
        systems = matrix[own[..., None], own[:, None]] * more[..., None] * more[:, None]
        pulls = (vector[own] * more)[..., None]
        return (pulls * np.linalg.solve(np.eye(own.shape[1]) + systems, pulls)).sum((1, 2))


class Calibrator:
    def __init__(self, distrusted: Collection[tuple[str, str]] = ()) -> None:
        """The `distrusted` parameters, by sensor and name, follow the evidence from the start."""
        self.parameters: list[Parameter] = []
        self.correction = np.zeros(0)  # since the given values, in prior sigmas
        self.is_contradicted = np.zeros(0, bool)  # for each parameter
        # The share of each prior sigma that it may use. Once contradicted, that is 1 for good.
        self._freedom = np.zeros(0)
        self.evidence = Evidence(np.zeros((0, 0)), np.zeros(0), np.zeros(0))
        self._distrusted, self._owners = distrusted, np.zeros(0, int)  # each value's parameter
        # Each stretch's information matrix and vector. The last stretch is still growing.
        self._matrices, self._vectors = np.zeros((1, 0, 0)), np.zeros((1, 0))
        self._stretch_s, self._growing_s = tuning.SHORTEST_STRETCH_S, 0.0
        self._reviewed_ns: int | None = None
        self._reviews, self._scales = 0, np.ones(0)
        self._is_settled = True  # the last review changed little

    def prior_sigmas(self, is_free: np.ndarray) -> np.ndarray:
        """For each value, if these parameters are free and the others were given with care."""
        careful = [each.careful_sigma / each.sigma for each in self.parameters]
        return np.maximum(is_free, careful)[..., self._owners]

    def values_of(self, parameter: int) -> np.ndarray:
        """A mask of the consider states."""
        return self._owners == parameter

    def add(self, belief: Belief, parameters: Sequence[Parameter], by_block: np.ndarray) -> Belief:
        """Start on one sensor. `by_block` says how the other states rest on its given values."""
        if not parameters:
            return belief
        directions = np.hstack([each.sigma * each.directions for each in parameters])
        sensitivity, more = by_block @ directions, directions.shape[1]
        sensitivity[belief.state.columns(parameters[0].sensor)] = directions
        self.parameters += parameters
        sizes = [each.directions.shape[1] for each in self.parameters]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        self.correction = np.pad(self.correction, (0, more))
        self.is_contradicted = np.pad(self.is_contradicted, (0, len(parameters)))
        self._freedom = np.append(self._freedom, [p[:2] in self._distrusted for p in parameters])
        self.evidence = Evidence(np.zeros((0, len(self._owners))), np.zeros(0), np.zeros(0))
        self._scales = np.append(self._scales, np.ones(len(parameters)))
        self._matrices = np.pad(self._matrices, ((0, 0), (0, more), (0, more)))
        self._vectors = np.pad(self._vectors, ((0, 0), (0, more)))
        return considering(belief, sensitivity)

    def is_due(self, stamp_ns: int) -> bool:
        self._reviewed_ns = self._reviewed_ns or stamp_ns
        period = min(self._stretch_s / 3, tuning.LONGEST_REVIEW_S) * self._is_settled
        return bool(self.parameters) and abs(stamp_ns - self._reviewed_ns) * 1e-9 > 0.9 * period

    def review(
        self, belief: Belief, noise_scales: Mapping[str, float], limits: Limits
    ) -> tuple[Belief, np.ndarray]:
        """Weigh the evidence anew, and correct what it contradicts. Also returns that change."""
        if (consider := belief.consider) is None:
            return belief, np.zeros(0)
        self._gather(belief.stamp_ns, consider.information, consider.information_vector)
        # The evidence is that of the whole run, and so is the noise that counts.
        self._reviews += 1
        now = np.array([noise_scales[each.sensor] for each in self.parameters])
        self._scales += (now - self._scales) * min(2 / self._reviews, 1)
        floors = self._resolutions * np.sqrt(np.maximum(self._scales, now))[self._owners]
        self.evidence = weighed(self._matrices, self._vectors).widened(self._shared * floors)
        errors, covariance, _ = self.evidence.fit(np.ones(len(self._owners), bool))
        consider = consider._replace(
            mean=errors - self.correction,
            covariance=covariance,
            information=0 * consider.information,
            information_vector=0 * consider.information_vector,
        )
        self._select()
        belief = replace(belief, consider=consider)
        change = self._wanted(floors, limits) - self.correction
        self._is_settled = (np.abs(change) < tuning.SETTLED_STEP * floors).all()
        if (np.abs(change) < tuning.LEAST_STEP * floors).all():
            return belief, 0 * change
        # The evidence was linearised at the old values, so it is off by a part of the change.
        self._fade((tuning.LINEARISATION_ERROR * change) ** 2)
        self.correction = self.correction + change
        return corrected(belief, change), change

    def error_covariance(self) -> np.ndarray:
        """Of the values in use. What is not contradicted is taken for a careful calibration."""
        sigmas = np.hypot(self.prior_sigmas(self._freedom), self._resolutions)
        rows = self.evidence.directions
        return np.linalg.inv(np.diag(sigmas**-2) + rows.T / self.evidence.variances @ rows)

    @property
    def _resolutions(self) -> np.ndarray:
        return np.array([each.resolution / each.sigma for each in self.parameters])[self._owners]

    @property
    def _shared(self) -> np.ndarray:
        """Columns of the values that an error in each one moves. What is unmodelled between the
        first sensor and the IMU moves all the sensors together, and not against each other."""
        shared, first = np.eye(len(self._owners)), self.parameters[0].sensor
        for k, one in enumerate(self.parameters):
            for j, other in enumerate(self.parameters):
                if one.sensor == first and other.name == one.name:
                    shared[self.values_of(j), self.values_of(k)] = one.sigma / other.sigma
        return shared

    def _gather(self, stamp_ns: int, matrix: np.ndarray, vector: np.ndarray) -> None:
        """The stretches grow with the run, so that they cover ever slower errors."""
        if self._growing_s > 0.9 * self._stretch_s:
            if len(self._vectors) == tuning.MOST_STRETCHES:
                self._matrices = self._matrices[::2] + self._matrices[1::2]
                self._vectors = self._vectors[::2] + self._vectors[1::2]
                self._stretch_s *= 2
            self._matrices = np.concatenate([self._matrices, 0 * self._matrices[:1]])
            self._vectors = np.concatenate([self._vectors, 0 * self._vectors[:1]])
            self._growing_s = 0.0
        seconds = abs(stamp_ns - (self._reviewed_ns or stamp_ns)) * 1e-9
        walks = np.array([each.walk / each.sigma for each in self.parameters])[self._owners]
        self._fade(walks**2 * seconds)
        self._matrices[-1] += matrix
        self._vectors[-1] += vector + matrix @ self.correction
        self._growing_s, self._reviewed_ns = self._growing_s + seconds, stamp_ns

    def _fade(self, variances: np.ndarray) -> None:
        """Add these to the variances of what the stretches say together."""
        system = np.eye(len(variances)) + self._matrices * (len(self._matrices) * variances)
        both = np.linalg.solve(system, np.dstack([self._matrices, self._vectors]))
        self._matrices, self._vectors = both[..., :-1], both[..., -1]

    def _select(self) -> None:
        """Free parameters one step after another, for as long as that explains significantly more.

        A step frees one parameter, or the like ones of all sensors: those are often calibrated
        against each other, and then share an error against the IMU.
        """
        sensors, names = np.array([each[:2] for each in self.parameters]).T
        shared = [names == name for name in dict.fromkeys(names) if (names == name).sum() > 1]
        steps = np.array([*np.eye(len(names), dtype=bool), *shared])
        evidence, (first, then) = self.evidence.observable, tuning.CONTRADICTION_SIGMAS
        is_free = np.zeros(len(names), bool)
        while evidence.fit(self.prior_sigmas(is_free))[2] > then**2 and len(steps):
            is_suspect = self.is_contradicted | np.isin(names, names[is_free])
            gains = evidence.gains(self.prior_sigmas(is_free), self.prior_sigmas(is_free | steps))
            gains -= np.where((steps & is_suspect).any(1), then, first) ** 2
            gains -= then**2 * (steps.sum(1) - 1)
            if gains.max() < 0:
                break
            # Of two sensors that disagree, the later one is taken to be calibrated on the first.
            odds = then**2 * ~(steps & (sensors == sensors[0])).any(1)
            step = steps[np.where(gains < 0, -np.inf, gains + odds).argmax()]
            # The first sensor's values move the path, so they are blamed only if no others will do.
            blamed = step & (sensors == sensors[0]) & ~self.is_contradicted
            if blamed.any() and self._cost_of_holding(blamed, evidence) < then**2:
                step = blamed
            else:
                is_free |= step
            steps = steps[~(steps & step).any(1)]
        # While another value is being corrected, one review alone may blame the wrong one.
        self.is_contradicted, is_free = is_free, is_free & self.is_contradicted
        self._freedom = np.maximum(self._freedom, is_free)
        # A position was measured as carelessly as its rotation, and no more.
        errors = evidence.fit(self.prior_sigmas(is_free))[0]
        for k in np.flatnonzero(is_free & (names == "rotation")).tolist():
            own = (sensors == sensors[k]) & (names == "position")
            share = min(rms(errors[self.values_of(k)]), 1.0)
            self._freedom[own] = np.maximum(self._freedom[own], share)

    def _cost_of_holding(self, held: np.ndarray, evidence: Evidence) -> float:
        """The chi-square that these parameters explain, and all the others together cannot."""
        rest, whole = self.prior_sigmas(np.array([~held, np.ones_like(held)]))
        return evidence.fit(rest)[2] - evidence.fit(whole)[2]

    def _wanted(self, floors: np.ndarray, limits: Limits) -> np.ndarray:
        """The contradicted values' fit, with the rest held as given. So values that the data tie
        together move together, and what the motion cannot observe does not move."""
        evidence, sigmas = self.evidence.tempered, self.prior_sigmas(self._freedom)
        errors, covariance, _ = evidence.fit(sigmas)
        reach = [limits.get(each[:2], np.inf) / each.sigma for each in self.parameters]
        # A position is seen only through the accelerometer, and its first evidence swings by
        # centimetres. Each swing would be a step in the path, so it is followed slowly,
        # but never lags far behind for its certainty.
        is_slow = [p.name == "position" and p[:2] not in self._distrusted for p in self.parameters]
        steps = np.where(np.array(is_slow)[self._owners], tuning.POSITION_STEP * floors, np.inf)
        doubt = tuning.POSITION_SIGMAS * np.sqrt(covariance.diagonal())
        steps = np.maximum(steps, np.abs(errors - self.correction) - doubt)
        most = np.array(reach)[self._owners]
        bounds = np.clip([self.correction - steps, self.correction + steps], -most, most)
        if (is_beyond := errors != errors.clip(*bounds)).any():
            held = errors.clip(*bounds) * is_beyond
            evidence = evidence._replace(values=evidence.values - evidence.directions @ held)
            errors = held + evidence.fit(sigmas * ~is_beyond)[0]
        return errors.clip(*bounds)


def weighed(matrices: np.ndarray, vectors: np.ndarray) -> Evidence:
    """What the stretches' normal equations are worth together, given how far they scatter."""
    identity, matrix, vector = np.eye(vectors.shape[1]), matrices.sum(0), vectors.sum(0)
    errors = np.linalg.solve(identity + matrix, vector)
    # Birge's ratio: the stretches' chi-square about the whole, for each degree of freedom.
    misses, inverses = vectors - matrices @ errors, np.linalg.inv(identity + matrices)
    freedom = np.einsum("kij,kji->", inverses, matrices)
    ratio = max(np.einsum("ki,kij,kj->", misses, inverses, misses) / max(freedom, 1.0), 1.0)
    # The jackknife: how far the estimate moves when a stretch is left out.
    moves = np.linalg.solve(identity + matrix - matrices, misses[..., None])[..., 0]

    strengths, axes = np.linalg.eigh(matrix)
    strengths, axes = strengths[strengths > 1], axes[:, strengths > 1]
    moves = moves @ axes * (1 + 1 / strengths)
    covariance = np.diag(ratio / strengths) + moves.T @ moves
    variances, turned = np.linalg.eigh(covariance)
    return Evidence((axes @ turned).T, turned.T @ (vector @ axes / strengths), variances)
