"""The flat array from which compiled code reads an axis's matrices."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gpsparse.compiled.lanes import LANES


class Pool:
    """Collects matrices, and says where each will lie."""

    def __init__(self) -> None:
        self._parts: list[tuple[int, int, NDArray[np.float64]]] = []
        self._size = 0

    def add(self, batch: Tensor | NDArray[np.float64], margin: int = 0) -> NDArray[np.int64]:
        """The offsets, (A,), of matrices (A, rows, ...), each between `margin` rows of zeros."""
        array = batch.detach().numpy() if isinstance(batch, Tensor) else batch
        start, size = self._size, (array.shape[1] + 2 * margin) * math.prod(array.shape[2:])
        self._parts.append((start, margin, array))
        self._size += len(array) * size
        return start + size * np.arange(len(array))

    def numbers(self) -> NDArray[np.float64]:
        """Everything added, and room for a last vector to be read past its end."""
        numbers = np.zeros(self._size + LANES)
        for start, margin, array in self._parts:
            count, rows, *rest = array.shape
            shape = count, rows + 2 * margin, *rest
            padded = numbers[start : start + math.prod(shape)].reshape(shape)
            padded[:, margin : margin + rows] = array
        return numbers
