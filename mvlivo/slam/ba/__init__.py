"""Bundle adjustment: over a sliding window, and over the whole map."""
