import pytest
from laps import MappedWalk, frames_of, keyframes_and_graph, lap, way_back


@pytest.fixture(scope="session")
def mapped():
    return MappedWalk(lap())


@pytest.fixture(scope="session")
def here():
    """Frames, and their keyframes and graph."""
    frames = frames_of(lap(), until=6.1, mode="lio")
    return frames, *keyframes_and_graph(frames)


@pytest.fixture(scope="session")
def other_world():
    frames = frames_of(way_back(2), until=4.1, mode="lio")
    return frames, *keyframes_and_graph(frames)
