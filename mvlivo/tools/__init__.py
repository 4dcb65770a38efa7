"""What `check` and `eval` compute."""
