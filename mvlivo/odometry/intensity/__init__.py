"""The LiDARs' intensities, as a texture that holds the pose where geometry cannot."""
