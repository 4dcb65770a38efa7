"""The camera half: the colour map, tracks, BANSAC and the visual residuals."""
