"""Questions about a model or a design. Averages follow the law of the inputs."""

from gpsparse.analysis.bound import error_bound, expected_error
from gpsparse.analysis.cross_validation import LeaveOneOut, leave_one_out
from gpsparse.analysis.moments import (
    Integral,
    MainEffect,
    SobolIndices,
    integral,
    main_effect,
    second_order_indices,
    sobol_indices,
    sobol_intervals,
)
from gpsparse.analysis.paths import sample_paths
from gpsparse.analysis.scan import Scan, scan_penalties

__all__ = [
    "Integral",
    "LeaveOneOut",
    "MainEffect",
    "Scan",
    "SobolIndices",
    "error_bound",
    "expected_error",
    "integral",
    "leave_one_out",
    "main_effect",
    "sample_paths",
    "scan_penalties",
    "second_order_indices",
    "sobol_indices",
    "sobol_intervals",
]
