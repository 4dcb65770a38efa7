"""Placing a map on Earth by its satellite fixes, and bending it only where they know better."""

from typing import NamedTuple

import numpy as np

from mvlivo.geometry import earth, se3, so3
from mvlivo.geometry.earth import Georeference
from mvlivo.slam import tuning
from mvlivo.slam.graph import Graph
from mvlivo.slam.loops.smoother import fitted_to_fixes

_ROUNDS = 20


class _Fit(NamedTuple):
    T_enu_map: np.ndarray
    covariance: np.ndarray


def place_on_earth(graph: Graph, node: int, may_bend: bool = True) -> Georeference | None:
    """Of the map that holds this node, whose poses may change. None if it has no fixes."""
    maps = graph.maps()
    nodes, fixes = maps == maps[node], graph.fixes[maps[graph.fixes["node"]] == maps[node]]
    if not len(fixes):
        return None
    places, sigmas = fixes["place"].copy(), np.hypot(fixes["sigmas"], tuning.GNSS_LEAST_SIGMA_M)
    has_height = np.isfinite(places[:, 2])
    places[~has_height, 2] = np.median(places[has_height, 2]) if has_height.any() else 0.0
    sigmas[~has_height, 2] = tuning.GNSS_NO_HEIGHT_SIGMA_M
    # A receiver's error wanders slowly, so this many fixes share one.
    sharing = min(tuning.GNSS_CORRELATION_S / tuning.GNSS_SPACING_S, len(fixes))
    tilt_sigma = np.clip(graph.nodes["tilt_sigma"][nodes].min(), *tuning.GNSS_TILT_SIGMAS_RAD)

    def fit_at(origin: np.ndarray) -> _Fit:
        poses = graph.poses[fixes["node"]]
        antennas = np.einsum("nij,nj->ni", poses[:, :3, :3], fixes["antenna"]) + poses[:, :3, 3]
        return _fit_rigidly(antennas, earth.to_enu(places, origin), sigmas, sharing, tilt_sigma)

    middle = np.sort(places, axis=0)[len(places) // 2]  # any one fix may be wild
    origin = earth.from_enu(fit_at(middle).T_enu_map[:3, 3], middle)  # that of the map's frame
    fit = fit_at(origin)
    if may_bend and len(fixes) > 2 * sharing:
        T_enu_map = se3.levelled(fit.T_enu_map)
        fixes["place"] = se3.apply(se3.inverse(T_enu_map), earth.to_enu(places, origin))
        fixes["sigmas"] = np.column_stack([sigmas[:, :2].max(1)] * 2 + [sigmas[:, 2]])
        if (poses := fitted_to_fixes(graph, nodes, fixes, sharing)) is not None:
            graph.poses[nodes] = poses
            graph.agree()
            fit = fit_at(origin)
    return Georeference(origin, fit.T_enu_map, fit.covariance)


def _fit_rigidly(
    antennas: np.ndarray, enu: np.ndarray, sigmas: np.ndarray, sharing: float, tilt_sigma: float
) -> _Fit:
    """Gauss-Newton with Geman-McClure weights. Gravity is the prior on the tilt."""
    T = _least_median_fit(antennas, enu, sigmas)
    prior = np.diag([tilt_sigma**-2, tilt_sigma**-2, np.pi**-2, 0, 0, 0])
    for _ in range(_ROUNDS):
        placed = se3.apply(T, antennas)
        misfits = (placed - enu) / sigmas
        squares = (misfits**2).sum(1)
        excess = max(np.median(squares) / 2.4, 1.0)  # of a receiver that claims too much
        weights = (1 + squares / (excess * tuning.GNSS_OUTLIER_SIGMAS**2)) ** -2
        jacobians = np.dstack([-so3.hat(placed), np.tile(np.eye(3), (len(enu), 1, 1))])
        jacobians /= sigmas[..., None]
        weighted = jacobians * (weights / (sharing * excess))[:, None, None]
        covariance = np.linalg.inv(prior + np.einsum("nij,nik->jk", weighted, jacobians))
        tilt = np.append(np.cross((0, 0, 1), T[:3, 2]), np.zeros(3))
        step = -covariance @ (prior @ tilt + np.einsum("nij,ni->j", weighted, misfits))
        T = se3.pose(so3.exp(step[:3]), step[3:]) @ T
    return _Fit(T, covariance)


def _least_median_fit(antennas: np.ndarray, enu: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Of the level poses that pairs of fixes give, the one that most of the others agree with."""
    guesses = []
    for pair in np.random.default_rng(0).integers(len(enu), size=(tuning.GNSS_GUESSES, 2)):
        ours, theirs = (np.diff(each[pair, :2], axis=0)[0] @ (1, 1j) for each in (antennas, enu))
        R = so3.exp(np.array([0, 0, np.angle(theirs * ours.conjugate())]))
        guesses.append(se3.pose(R, enu[pair].mean(0) - R @ antennas[pair].mean(0)))
    return min(
        guesses, key=lambda T: np.median((((se3.apply(T, antennas) - enu) / sigmas) ** 2).sum(1))
    )
