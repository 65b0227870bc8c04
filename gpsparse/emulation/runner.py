"""Running the simulator, in this process or through an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.emulation.checkpoint import Checkpoint
from gpsparse.emulation.progress import Progress

#: The points of one call of the simulator, by number.
Batch = dict[int, np.ndarray]


def _simulate(f: Callable[[Tensor], Any], x: list[np.ndarray]) -> Any:
    # Arrays cross between processes by value; tensors would each hold a file descriptor open.
    y = f(torch.from_numpy(np.stack(x)))
    if y is None:
        raise ValueError("`f` returned None")
    if isinstance(y, Tensor):
        return y.detach().to("cpu", torch.promote_types(y.dtype, torch.float64)).numpy()
    return y


class Runner:
    """Runs each numbered point once, and records it in the checkpoint as it ends."""

    def __init__(
        self,
        f: Callable[[Tensor], Any],
        executor: Executor | None,
        batch_size: int,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self._f, self._executor, self._batch_size = f, executor, batch_size
        self._checkpoint, self._progress = checkpoint, progress
        self._outputs = next(
            (len(run["y"]) for run in checkpoint.runs.values() if "y" in run), None
        )
        self._first_error: Exception | None = None

    def values(self, points: Tensor, rows: Sequence[int]) -> Tensor:
        """The outputs, (n, outputs), at points with these numbers. Failed runs give NaN."""
        x, runs = dict(zip(rows, points.numpy())), self._checkpoint.runs
        pending = [row for row in rows if row not in runs]
        batches = [
            {row: x[row] for row in pending[start : start + self._batch_size]}
            for start in range(0, len(pending), self._batch_size)
        ]
        if self._executor is None:
            for batch in batches:
                self._record(batch, partial(_simulate, self._f, list(batch.values())))
        else:
            self._run_on(self._executor, batches)
        if not any("y" in run for run in runs.values()):
            error = self._first_error or ValueError(
                "`f` needs to return finite values; it gave none."
            )
            error.add_note(
                f"All of the first {len(x)} runs failed, so there is nothing to emulate."
            )
            raise error
        if not np.allclose([runs[row]["x"] for row in rows], list(x.values()), rtol=1e-12, atol=0):
            raise ValueError(
                "The checkpoint's runs are not at its design's points. Choose another path."
            )
        failed = [np.nan] * (self._outputs or 1)
        values = points.new_tensor([runs[row].get("y", failed) for row in rows])
        return values.view(len(rows), len(failed))

    def failures(self, rows: Sequence[int]) -> dict[int, str]:
        """What went wrong in each failed run, by its position among these rows."""
        runs = (self._checkpoint.runs[row] for row in rows)
        return {position: run["error"] for position, run in enumerate(runs) if "error" in run}

    def _run_on(self, executor: Executor, batches: list[Batch]) -> None:
        futures = {}
        try:
            for batch in batches:
                futures[executor.submit(_simulate, self._f, list(batch.values()))] = batch
            for future in as_completed(futures):
                self._record(futures[future], future.result)
                del futures[future]
        finally:
            # After an interruption: stop what has not started, and keep what has finished.
            unstoppable = [future for future in futures if not future.cancel()]
            for future in unstoppable:
                if future.done() and not future.cancelled() and future.exception() is None:
                    self._record(futures[future], future.result)

    def _record(self, batch: Batch, result: Callable[[], Any]) -> None:
        outcomes: list[dict[str, Any]]
        try:
            returned = result()
        except (BrokenExecutor, CancelledError):
            raise
        except Exception as error:
            self._first_error = self._first_error or error
            outcomes = [{"error": f"{type(error).__name__}: {error}"}] * len(batch)
        else:
            outcomes = [
                {"y": y.tolist()} if y.isfinite().all() else {"error": "returned NaN or infinity"}
                for y in self._checked(returned, len(batch))
            ]
        records = [
            {"row": row, "x": batch[row].tolist(), **end} for row, end in zip(batch, outcomes)
        ]
        self._checkpoint.add(records)
        self._progress.ran(len(self._checkpoint.runs))

    def _checked(self, returned: Any, count: int) -> Tensor:
        y = torch.atleast_1d(as_float64(returned, "f(x)"))
        y = y[:, None] if y.ndim == 1 else y
        if y.ndim == 2 and len(y) == count and y.numel():
            if not y.isfinite().all(1).any():
                return y
            self._outputs = self._outputs or y.shape[1]
            if y.shape[1] == self._outputs:
                return y
        raise ValueError(
            f"For points of shape ({count}, d), `f` needs to return shape ({count},) or ({count}, "
            f"{self._outputs or 'outputs'}); got {tuple(np.shape(returned))}. Return one row per "
            "point, with as many outputs as in any earlier runs and in the checkpoint."
        )
