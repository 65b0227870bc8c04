"""Everything one-dimensional: the kernel, its factor on nested nodes, and the basis.

Each module builds on those before it. `matern` is the kernel, and its form as a Markov process.
`chain` conditions that process on its values at nodes, and `cells` evaluates it between them.
`dense` and `fine` turn both into the factor K = H D Hᵀ of an axis's first levels and of its later
ones, and `factors` holds those of a design.
"""
