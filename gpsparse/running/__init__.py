"""Running a simulator at given points, here or in workers. Knows nothing of Gaussian processes."""
