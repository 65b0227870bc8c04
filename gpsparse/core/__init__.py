"""Linear algebra over an index set, on plain tensors.

`sweeps` applies one triangular matrix per axis to values on a sparse grid. With the factors of
`axes`, that gives the Cholesky factor of the whole kernel matrix, in `cholesky`. The rest use that
factor: `interpolant` evaluates the posterior mean, `moments` averages it over the inputs, and
`design` chooses the index set that leaves the least variance.
"""
