"""Node rules, index sets and designs. Knows integers and coordinates, not kernels."""
