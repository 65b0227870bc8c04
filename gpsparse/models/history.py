"""The record that `emulate` leaves on its model."""

from dataclasses import dataclass, field


@dataclass
class History:
    """One entry per round of evaluating and fitting.

    Attributes:
        points: The size N of the design.
        errors: The estimated relative error, ‖error‖ / ‖f‖ in L² over the box.
        failures: For each failed run, its row in `grid.points` and what went wrong.
    """

    points: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
