"""The pipeline, its optional back end, and the warm-up of the kernels."""
