"""The dense map: every return on its surface, coloured from the best images."""
