"""The LiDAR half: deskewing, the mergeable plane map and point-to-plane residuals."""
