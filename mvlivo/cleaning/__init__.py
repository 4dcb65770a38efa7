"""Taking the points that other scans saw through out of the map."""
