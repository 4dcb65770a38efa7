"""The back end joined to the pipeline: its process, its files and the corrected results."""
