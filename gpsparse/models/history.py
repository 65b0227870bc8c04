"""The record that `emulate` leaves on its model."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class History:
    """How a model came about.

    Attributes:
        points: The number of runs after each round of evaluating and fitting.
        errors: The estimated relative error after each round, ‖error‖ / ‖f‖ in L² over the box.
        failures: What went wrong in each failed run, by its row in `grid.points` followed by
            `validation_points`.
        validation_points, validation_values: The runs that calibrate the error bars, and that the
            model is not conditioned on. A failed one has NaN.
        noise: The standard deviation of the noise that was found in the simulator, in the units of
            y; a list if there are several outputs. It is 0 for an output that is interpolated.
    """

    points: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    validation_points: list[list[float]] = field(default_factory=list)
    validation_values: list[Any] = field(default_factory=list)
    noise: float | list[float] = 0.0
