"""The one schema of settings, and its files."""
