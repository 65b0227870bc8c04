"""Bookkeeping for broadcast batch dimensions."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Integers = NDArray[np.int64]


def distinct(tensor: Tensor, event_dims: int = 2) -> tuple[Tensor, Integers]:
    """A tensor's members, (count, ...), without broadcast copies, and each position's member."""
    batch_dims = tensor.ndim - event_dims
    for dim in range(batch_dims):
        if tensor.shape[dim] > 1 and (tensor.stride(dim) == 0 or tensor.numel() == 0):
            tensor = tensor.narrow(dim, 0, 1)
    shape = tensor.shape[:batch_dims]
    members = tensor.reshape(shape.numel(), *tensor.shape[batch_dims:])
    return members, np.arange(shape.numel()).reshape(shape)


def flat(labels: Integers, batch_shape: Sequence[int]) -> Integers:
    """Labels, broadcast to a batch shape and flattened."""
    return np.broadcast_to(labels, tuple(batch_shape)).ravel()


def groups(labels: Integers) -> Iterator[tuple[int, Integers]]:
    """Each label, with the positions that carry it."""
    for label in np.unique(labels):
        yield int(label), np.flatnonzero(labels == label)


def take(members: Tensor, positions: Integers) -> Tensor:
    """`members[positions]`, without a copy where that can be avoided."""
    if len(positions) == len(members) and (positions == np.arange(len(members))).all():
        return members
    if len(members) == 1:
        return members.expand(len(positions), *members.shape[1:])
    return members[torch.tensor(positions, device=members.device)]


def assemble(parts: list[tuple[Integers, Tensor]], batch_shape: Sequence[int]) -> Tensor:
    """Undo a grouping: each part gives the members, (count, ...), at some flat positions."""
    positions, members = zip(*parts)
    joined = members[0] if len(members) == 1 else torch.cat(members)
    ordered = take(joined, np.argsort(np.concatenate(positions)))
    return ordered.reshape((*batch_shape, *joined.shape[1:]))
