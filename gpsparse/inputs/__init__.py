"""A simulator's inputs: names, bounds and distributions. Knows nothing of designs or kernels."""
