"""Code generation, compiled kernels, seeds and workers; knows arrays only."""
