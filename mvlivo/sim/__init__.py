"""A small simulator: the demo's data and the tests' oracle."""
