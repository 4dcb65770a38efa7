"""Known motions between pairs of poses. They hold a bundle together where planes do not."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo.geometry import so3
from mvlivo.slam.ba.solver import Bundle, add_blocks, pose_columns


@dataclass(frozen=True)
class RelativeFactor:
    firsts: np.ndarray  # (N,) indices of poses
    seconds: np.ndarray
    T_first_second: np.ndarray  # (N, 4, 4)
    whiteners: np.ndarray  # (N, 6, 6), for rotation and position in the first's axes

    def __call__(self, bundle: Bundle, information: np.ndarray, gradient: np.ndarray) -> None:
        if len(self.firsts):
            residuals, jacobians = self.linearise(bundle)
            columns = np.hstack([pose_columns(self.firsts), pose_columns(self.seconds)])
            whitened = (self.whiteners @ residuals[..., None])[..., 0]
            add_blocks(information, gradient, columns, self.whiteners @ jacobians, whitened)

    def linearise(self, bundle: Bundle) -> tuple[np.ndarray, np.ndarray]:
        first, second = bundle.poses[self.firsts], bundle.poses[self.seconds]
        back, travel = first[:, :3, :3].swapaxes(1, 2), second[:, :3, 3] - first[:, :3, 3]
        rotation = back @ second[:, :3, :3] @ self.T_first_second[:, :3, :3].swapaxes(1, 2)
        translation = np.einsum("nij,nj->ni", back, travel) - self.T_first_second[:, :3, 3]
        zero = np.zeros_like(back)
        return (
            np.hstack([Rotation.from_matrix(rotation).as_rotvec(), translation]),
            np.block([[-back, zero, back, zero], [back @ so3.hat(travel), -back, zero, back]]),
        )
