"""Covariance matrices as `LinearOperator`s. Nothing here knows of GPyTorch.

`pairwise` has the base class and the covariances between arbitrary points. `kronecker` has the
covariance of the training data, which is where the structure is used.
"""
