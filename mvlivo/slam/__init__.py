"""The back end: bundle adjustment, loops and localisation, on what the odometry hands on."""
