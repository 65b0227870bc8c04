"""Warnings about the ways in which `emulate`'s result can be less than was asked for."""

import warnings

from gpsparse.emulation.calibration import unvaried_inputs
from gpsparse.models.gp import SparseGridGP
from gpsparse.models.history import History


def warn_of_shortfalls(model: SparseGridGP, history: History, unmet: bool, resumable: bool) -> None:
    """Warn `emulate`'s caller.

    Args:
        unmet: Whether there is a `tol`, and the estimated error is above it.
        resumable: Whether the runs are in a checkpoint.
    """
    grid, messages = model.grid, []
    if history.failures:
        row, reason = next(iter(history.failures.items()))
        messages.append(
            f"{len(history.failures):,} of {history.points[-1]:,} runs failed and were left out; "
            f"the first was row {row} ({reason}). `model.history.failures` lists them all."
        )
        if resumable:
            messages[-1] += " To run them again, repeat the call with retry_failed=True."
    if unvaried := unvaried_inputs(model):
        needed = 1 + grid.dim * grid._rule.count(min(1, grid._rule.max_level))
        messages.append(
            f"{len(unvaried):,} of the {grid.dim:,} inputs never varied, the first being input "
            f"{unvaried[0]}. The model knows nothing of them, so do not rely on its error bars or "
            f"sensitivities. Varying every input takes {needed:,} successful runs in the design; "
            "raise `max_points`."
        )
    if unmet and grid._index_set.tops.max() == grid._rule.max_level:
        messages.append(
            f"`tol` was not met, and input {grid._index_set.tops.argmax()} has every node of its "
            'rule, so more runs may not help. Use rule="boundary", which has no such limit.'
        )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
