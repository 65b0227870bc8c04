"""Plots. Each function draws on `ax`, or on new axes, and returns them. Needs the `plot` extra."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("gpsparse.plot needs matplotlib. Run `pip install matplotlib`.") from error

from gpsparse.plot.designs import design, expected_error
from gpsparse.plot.fits import lengthscales, scan
from gpsparse.plot.models import convergence, leave_one_out, slice
from gpsparse.plot.sensitivity import main_effect, second_order, sobol

__all__ = [
    "convergence",
    "design",
    "expected_error",
    "leave_one_out",
    "lengthscales",
    "main_effect",
    "scan",
    "second_order",
    "slice",
    "sobol",
]
