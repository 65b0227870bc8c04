"""Conditioning a process on a design, with or without noise, failed runs and extra points.

Start at `posterior`, whose `Posterior` is what the layers above use. `problems` splits its batch
into distinct problems, and gives each a `Solver`: from `solver` without noise, and from `noisy`
with it. `iterative` has the conjugate gradients for large noisy designs, and `draws` has the random
part of sample paths.
"""
