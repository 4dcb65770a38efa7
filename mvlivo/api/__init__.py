"""The library. `mvlivo/__init__.py` lists its public names."""
