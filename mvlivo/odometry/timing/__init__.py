"""The timing stage: it gives each measurement its time, and the sigma of that."""
