"""Conditioning a unit-variance process on a design: exact, incomplete, extended or noisy."""
