"""Covariance matrices as LinearOperators. Nothing here knows of GPyTorch."""
