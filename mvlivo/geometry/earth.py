"""Places on the WGS 84 ellipsoid. Geodetic rows are latitude, longitude in degrees, and height."""

import math
from typing import Any, NamedTuple

import numpy as np

from mvlivo.geometry import se3, so3

_RADIUS_M, _ECCENTRICITY2 = 6_378_137.0, 6.69437999014e-3
_LARGEST_HEADING_SIGMA = math.radians(10)


class Georeference(NamedTuple):
    """Where a map's frame lies on Earth."""

    origin: np.ndarray  # geodetic
    T_enu_world: np.ndarray
    covariance: np.ndarray  # of rotation about the origin and of position, in east, north and up

    @property
    def has_heading(self) -> bool:
        return bool(self.covariance[2, 2] < _LARGEST_HEADING_SIGMA**2)

    def places(self, points: np.ndarray) -> np.ndarray:
        """Geodetic rows."""
        return from_enu(se3.apply(self.T_enu_world, points), self.origin)

    def covariance_at(self, point: np.ndarray) -> np.ndarray:
        offset = se3.apply(self.T_enu_world, point[None])[0]
        jacobian = np.hstack([-so3.hat(offset), np.eye(3)])
        return jacobian @ self.covariance @ jacobian.T

    def document(self) -> dict[str, Any]:
        sigmas = np.sqrt(self.covariance.diagonal())
        return {
            "origin": self.origin,
            "T_enu_world": self.T_enu_world,
            "position_sigmas_m": sigmas[3:],
            "rotation_sigmas_deg": np.degrees(sigmas[:3]),
            "has_heading": self.has_heading,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Georeference":
        sigmas = np.append(
            np.radians(document["rotation_sigmas_deg"]), document["position_sigmas_m"]
        )
        origin, T = (np.array(document[key], float) for key in ("origin", "T_enu_world"))
        return cls(origin.reshape(3), T.reshape(4, 4), np.diag(sigmas.reshape(6) ** 2))


def to_enu(geodetic: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """East, north and up at `origin`."""
    return (to_ecef(geodetic) - to_ecef(origin)) @ _enu_axes(origin).T


def from_enu(enu: np.ndarray, origin: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(to_ecef(origin) + enu @ _enu_axes(origin), -1, 0)
    latitude = np.arctan2(z, np.hypot(x, y))
    for _ in range(6):  # each round gains two digits
        lift = _ECCENTRICITY2 * _normal_radius(latitude) * np.sin(latitude)
        latitude = np.arctan2(z + lift, np.hypot(x, y))
    height = np.hypot(np.hypot(x, y), z + lift) - _normal_radius(latitude)
    return np.stack([np.degrees(latitude), np.degrees(np.arctan2(y, x)), height], axis=-1)


def _normal_radius(latitude: np.ndarray) -> np.ndarray:
    return _RADIUS_M / np.sqrt(1 - _ECCENTRICITY2 * np.sin(latitude) ** 2)


def to_ecef(geodetic: np.ndarray) -> np.ndarray:
    (latitude, longitude), height = np.radians(geodetic[..., :2]).T, geodetic[..., 2]
    radius = _normal_radius(latitude)
    ring, z = (radius + height) * np.cos(latitude), radius * (1 - _ECCENTRICITY2) + height
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), z * np.sin(latitude)], -1)


def _enu_axes(origin: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(origin[:2])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.append(np.cos(latitude) * np.array([east[1], -east[0]]), np.sin(latitude))
    return np.array([east, np.cross(up, east), up])
