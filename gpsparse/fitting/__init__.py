"""Choosing hyperparameters by marginal likelihood."""
