"""The hot loops, in numba. They see only NumPy arrays, and each mirrors some torch code.

Read `lanes` first: it defines the vector type in which the others are written. `cells` evaluates
one axis between its nodes, and `mean` and `variance` combine the axes. `chain` factorises one axis,
and applies the factor along fibres. Kernels that serve one module alone stand in that module.
"""
