"""Plots. Each function draws on `ax`, or on new axes, and returns them. Needs the `plot` extra."""

from gpsparse.plot.decisions import fitted, posterior
from gpsparse.plot.figures import (
    convergence,
    curve,
    design,
    expected_error,
    leave_one_out,
    lengthscales,
    main_effect,
    parity,
    scan,
    second_order,
    sensitivity_along,
    shapley,
    slice,
    sobol,
)

__all__ = [
    "convergence",
    "curve",
    "design",
    "expected_error",
    "fitted",
    "leave_one_out",
    "lengthscales",
    "main_effect",
    "parity",
    "posterior",
    "scan",
    "second_order",
    "sensitivity_along",
    "shapley",
    "slice",
    "sobol",
]
