"""Bundle adjustment: over a window of scans, and over the whole map."""
