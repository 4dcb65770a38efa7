"""Loop closure: place recognition, verification and the pose graph."""
