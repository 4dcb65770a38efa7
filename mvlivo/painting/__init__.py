"""The coloured map, which listens to the odometry and has no say in it."""
