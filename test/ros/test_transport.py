"""The choice of a Fast DDS profile."""

import os

import pytest

from mvlivo.journal import Journal
from mvlivo.ros.transport import StallWatch, make_room_for_large_messages


@pytest.mark.parametrize(
    ("environment", "profile"),
    [
        ({}, "fastdds_network.xml"),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}, "fastdds_localhost.xml"),
        ({"ROS_LOCALHOST_ONLY": "1"}, "fastdds_localhost.xml"),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "OFF"}, ""),
        ({"FASTDDS_DEFAULT_PROFILES_FILE": "mine.xml"}, "mine.xml"),
    ],
)
def test_the_dds_profile_respects_the_users_choices(monkeypatch, environment, profile):
    monkeypatch.setattr(os, "environ", dict(environment))  # no DDS is started here
    make_room_for_large_messages()
    assert os.path.basename(os.environ.get("FASTDDS_DEFAULT_PROFILES_FILE", "")) == profile


@pytest.mark.parametrize("is_lost", [False, True])
def test_messages_that_are_held_up_get_the_remedy_and_lost_ones_do_not(is_lost):
    watch = StallWatch(journal := Journal(quiet=True))
    for k in range(3000):
        is_stalled = k % 200 > 100
        if not (is_stalled and is_lost):
            watch.hear("/imu", k * 5_000_000, 0.005 * (k + is_stalled * (-k % 200)))
    assert ("DEFAULT_PROFILES_FILE=" in journal.text("stalls")) != is_lost
