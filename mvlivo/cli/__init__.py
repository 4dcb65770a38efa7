"""The `mvlivo` command."""
