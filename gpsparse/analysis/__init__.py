"""Questions about a model or a design, answered in closed form. Inputs are uniform on the box."""

from gpsparse.analysis.bound import error_bound
from gpsparse.analysis.cross_validation import LeaveOneOut, leave_one_out
from gpsparse.analysis.moments import Integral, SobolIndices, integral, sobol_indices
from gpsparse.fitting.scan import Scan, scan_penalties

__all__ = [
    "Integral",
    "LeaveOneOut",
    "Scan",
    "SobolIndices",
    "error_bound",
    "integral",
    "leave_one_out",
    "scan_penalties",
    "sobol_indices",
]
