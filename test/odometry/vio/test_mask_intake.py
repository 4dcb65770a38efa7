"""Matching masks to images."""

import numpy as np
from scipy.spatial.transform import Rotation

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.measurements import Mask
from mvlivo.odometry.vio.mask_intake import MaskIntake


class Intake:
    """For a camera whose frame is the IMU's."""

    def __init__(self, **settings):
        rig = {"K": (300, 300, 160, 120), "size": (320, 240), "T_imu_camera": np.eye(4)}
        values = {f"camera.{key}": value for key, value in (rig | settings).items()}
        self.camera, self.journal = Config().updated(values).camera, Journal(quiet=True)
        self.masks = MaskIntake(self.camera, self.journal)

    def add(self, seconds, column, source="mask_topic"):
        """One pixel, in a mask far larger than the images."""
        pixels = np.zeros((960, 1280), bool)
        pixels[480, 4 * column] = True
        self.masks.add(Mask(round(seconds * 1e9), pixels, source))

    def columns(self, seconds, yaw=0.0):
        turn = Rotation.from_rotvec([0, yaw, 0]).as_matrix()
        rgb = np.zeros((240, 320, 3), np.uint8)
        mask = self.masks.for_image(round(seconds * 1e9), rgb, self.camera, lambda _: turn)
        return set() if mask is None else set(np.flatnonzero(mask[120]))


def test_an_image_gets_the_nearest_mask_grown_by_its_age_and_turned_with_the_rig():
    intake = Intake(mask_topic="/seg")
    for seconds, column in ((1.0, 50), (1.2, 160), (1.1, 100)):
        intake.add(seconds, column)
    assert intake.columns(1.1) == set(range(93, 108))
    assert intake.columns(1.4) == set(range(144, 177))
    assert intake.columns(1.4, yaw=np.arctan(1 / 3)) == {*range(144, 177), *range(244, 277)}
    assert intake.columns(2.3) == set() and not intake.journal.warnings
    assert intake.columns(5.0) == set() and "3.8 s off" in intake.journal.warnings[0]


def test_the_masks_of_all_sources_add_up_and_a_wrong_shape_is_told():
    intake = Intake()
    intake.masks.add(Mask(0, np.tile(np.arange(32) == 0, (100, 1)), "mask_file"))
    intake.add(9.0, 100)
    intake.add(9.0, 200, "detector")
    assert intake.columns(9.0) == {*range(17), *range(93, 108), *range(193, 208)}
    assert "32x100" in intake.journal.text("mask_file_shape")
