"""Questions about a model or a design. Averages follow the law of the inputs."""

from gpsparse.analysis.bound import error_bound, expected_error
from gpsparse.analysis.cross_validation import LeaveOneOut, leave_one_out
from gpsparse.analysis.moments import Integral, SobolIndices, integral, sobol_indices
from gpsparse.analysis.scan import Scan, scan_penalties

__all__ = [
    "Integral",
    "LeaveOneOut",
    "Scan",
    "SobolIndices",
    "error_bound",
    "expected_error",
    "integral",
    "leave_one_out",
    "scan_penalties",
    "sobol_indices",
]
