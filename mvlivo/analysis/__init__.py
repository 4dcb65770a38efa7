"""Judging recordings and results: what `mvlivo check` and `mvlivo eval` compute."""
