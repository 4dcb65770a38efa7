"""Tests that name faults of the input. They listen to the odometry, and have no say in it."""
