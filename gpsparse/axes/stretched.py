"""Long banded matrices that are periodic away from their ends."""

import torch
from torch import Tensor

# Periods handled by one row of the matrix product for the interior.
_PERIODS_PER_BLOCK = 32


class Stretched:
    """A template matrix, lengthened by repeating its middle rows `extra` more times.

    One period is `rows` rows by `columns` columns. The template's entries must have decayed below
    rounding between its middle and its ends; the product is then exact to rounding, and costs
    O(length × template size).
    """

    def __init__(self, template: Tensor, rows: int, columns: int, extra: int) -> None:
        self._template, self._rows, self._columns, self._extra = template, rows, columns, extra

    def transpose(self) -> "Stretched":
        return Stretched(self._template.T, self._columns, self._rows, self._extra)

    def square(self) -> "Stretched":
        """Every entry squared."""
        return Stretched(self._template.square(), self._rows, self._columns, self._extra)

    def __matmul__(self, x: Tensor) -> Tensor:
        height, width = self._template.shape
        split = height // (2 * self._rows) * self._rows
        shift = _PERIODS_PER_BLOCK * self._columns
        blocks = -(-self._extra // _PERIODS_PER_BLOCK)

        # Padding each copy of the middle rows by one period more than they are then cut to moves
        # each copy one period to the right of the one before.
        middle = self._template[split : split + self._rows]
        copies = torch.nn.functional.pad(middle, (0, shift + self._columns))
        copies = copies.repeat(1, _PERIODS_PER_BLOCK)[:, : _PERIODS_PER_BLOCK * (width + shift)]
        band = copies.view(self._rows, _PERIODS_PER_BLOCK, -1).transpose(0, 1).flatten(0, 1)

        padded = torch.nn.functional.pad(x, (0, 0, 0, blocks * shift + width - len(x)))
        windows = padded.unfold(0, width + shift, shift).reshape(-1, width + shift)
        interior = (windows @ band.T).view(blocks, x.shape[1], -1).mT.flatten(0, 1)
        return torch.cat(
            [
                self._template[:split] @ x[:width],
                interior[: self._extra * self._rows],
                self._template[split:] @ x[-width:],
            ]
        )
