"""The hot loops, in numba. They see only NumPy arrays, and each mirrors some torch code."""
