"""Products with one axis's triangular factors."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsparse.axes.fine_level import FineLevel
from gpsparse.axes.stretched import Stretched


class AxisFactor:
    """K = H D Hᵀ on one axis: a dense head, then any number of fine levels.

    Every method takes fibres as the columns of x, (length, count), where length is the axis's size
    at some level, and applies the leading block of that size.

    Args:
        hierarchizer: The head of H⁻¹.
        dehierarchizer: Gives the head of H, which the likelihood never needs.
        log_pivots: The head of log D.
        fine: The levels after the head.
    """

    def __init__(
        self,
        hierarchizer: Tensor,
        dehierarchizer: Callable[[], Tensor],
        log_pivots: Tensor,
        fine: list[FineLevel],
    ) -> None:
        self._hierarchizer, self._dehierarchizer, self.fine = hierarchizer, dehierarchizer, fine
        self.head_size = fine[0].old if fine else len(log_pivots)
        if fine:
            tail = [level.log_pivots for level in fine]
            log_pivots = torch.cat([log_pivots[: self.head_size], *tail])
        self.log_pivots = log_pivots

    def _split(self, matrix: Tensor, x: Tensor) -> tuple[Tensor, list[FineLevel]]:
        size = min(len(x), self.head_size)
        return matrix[:size, :size], [level for level in self.fine if level.size <= len(x)]

    def hierarchize(self, x: Tensor, squared: bool = False) -> Tensor:
        """H⁻¹x, optionally with every entry of H⁻¹ squared."""
        head, fine = self._split(self._hierarchizer, x)
        head = head.square() if squared else head
        if not fine:
            return head @ x
        tail = []
        for level in fine:
            rows = level.hierarchizer.square() if squared else level.hierarchizer
            tail.append(rows @ x.index_select(0, level.by_position))
        return torch.cat([head @ x[: len(head)], *tail])

    def dehierarchize(self, x: Tensor) -> Tensor:
        """Hx."""
        head, fine = self._split(self._dehierarchizer(), x)
        values = head @ x[: len(head)]
        for level in fine:
            mixed = torch.cat([values, x[level.old : level.size]])
            values = torch.cat([values, level.dehierarchizer @ mixed[level.by_position]])
        return values

    def hierarchize_transposed(self, x: Tensor, squared: bool = False) -> Tensor:
        """H⁻ᵀx, optionally with every entry of H⁻¹ squared."""
        head, fine = self._split(self._hierarchizer, x)
        result = (head.square() if squared else head).T @ x[: len(head)]
        for level in fine:
            rows = level.hierarchizer.square() if squared else level.hierarchizer
            result = torch.nn.functional.pad(result, (0, 0, 0, level.size - level.old))
            result = _add_transposed(result, level, rows, x[level.old : level.size])
        return result

    def dehierarchize_transposed(self, x: Tensor) -> Tensor:
        """Hᵀx."""
        head, fine = self._split(self._dehierarchizer(), x)
        tail = []
        for level in reversed(fine):
            old = torch.nn.functional.pad(x[: level.old], (0, 0, 0, level.size - level.old))
            mixed = _add_transposed(old, level, level.dehierarchizer, x[level.old :])
            x = mixed[: level.old]
            tail.append(mixed[level.old :])
        return torch.cat([head.T @ x, *reversed(tail)]) if tail else head.T @ x


def _add_transposed(total: Tensor, level: FineLevel, rows: Stretched, x: Tensor) -> Tensor:
    return total.index_add(0, level.by_position, rows.transpose() @ x)
