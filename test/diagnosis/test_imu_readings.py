import numpy as np

from mvlivo.diagnosis.imu_readings import ReadingTests
from mvlivo.journal import Journal


def warnings_for(rates):
    readings = np.tile([0.1, 0, 0, 0, 0, 9.8], (len(rates), 1))
    readings[:, 1] = rates
    ReadingTests(journal := Journal(quiet=True)).add(readings)
    return journal.warnings


def test_an_axis_clips_only_if_it_repeats_its_greatest_reading():
    rates = 12 * np.sin(np.arange(100) / 15)
    (warning,) = warnings_for(np.clip(rates, -8.7, 8.7))
    assert "gyro clips at 8.7 rad/s on its y axis" in warning
    assert warnings_for(rates) == warnings_for(np.full(100, 0.5)) == []
