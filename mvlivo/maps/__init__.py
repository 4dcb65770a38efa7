"""Making the saved maps: storing, rebuilding, cleaning and meshing."""
