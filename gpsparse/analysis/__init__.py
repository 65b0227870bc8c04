"""Questions about a model or a design. Averages follow the distribution of the inputs."""

from gpsparse.analysis.calibration import Calibration, calibrate
from gpsparse.analysis.diagnostics import (
    LeaveOneOut,
    Scan,
    error_bound,
    expected_error,
    leave_one_out,
    scan_penalties,
)
from gpsparse.analysis.moments import (
    Integral,
    MainEffect,
    SamplingWarning,
    SobolIndices,
    integral,
    main_effect,
    sample_paths,
    second_order_indices,
    shapley_effects,
    sobol_indices,
    sobol_intervals,
)
from gpsparse.analysis.reliability import Probability, probability

__all__ = [
    "Calibration",
    "Integral",
    "LeaveOneOut",
    "MainEffect",
    "Probability",
    "SamplingWarning",
    "Scan",
    "SobolIndices",
    "calibrate",
    "error_bound",
    "expected_error",
    "integral",
    "leave_one_out",
    "main_effect",
    "probability",
    "sample_paths",
    "scan_penalties",
    "second_order_indices",
    "shapley_effects",
    "sobol_indices",
    "sobol_intervals",
]
