"""A ready BoTorch model. Needs the `botorch` extra."""

from typing import Any

from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from torch import Tensor

from gpsparse.models.gp import SparseGridGP

__all__ = ["SparseGridModel"]


class SparseGridModel(SparseGridGP, GPyTorchModel, FantasizeMixin):
    """A `SparseGridGP`, with the same arguments, that BoTorch's acquisition functions accept.

    It works in your own units, so it needs no transforms. Batches of candidates do not copy the
    design, and `condition_on_observations` adds points off the grid exactly.
    """

    @property
    def _num_outputs(self) -> int:
        return self._outputs.numel()

    def posterior(
        self, X: Tensor, output_indices: list[int] | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        if output_indices is not None and list(output_indices) != list(range(self._num_outputs)):
            raise NotImplementedError(
                "`output_indices` is not supported. Index the result instead."
            )
        return super().posterior(X, *args, **kwargs)

    def load_state_dict(self, state_dict: dict[str, Tensor], *args: Any, **kwargs: Any) -> Any:
        # BoTorch's version exists to redo transforms, and assumes its own layout of outputs.
        return SparseGridGP.load_state_dict(self, state_dict, *args, **kwargs)
