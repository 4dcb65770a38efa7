"""Rotations, poses, the camera model and the voxel hash table."""
