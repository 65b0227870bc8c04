"""Everything one-dimensional: the kernel, its factor on nested nodes, and the basis."""
