"""Linear algebra over an index set: sweeps, contraction and sums. Plain tensors only."""
