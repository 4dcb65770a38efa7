"""The choice of a Fast DDS profile."""

import os

import pytest

from mvlivo.ros.transport import make_room_for_large_messages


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
