"""Parts of a factor that are built on first use."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def lazy(build: Callable[[Any], T]) -> cached_property[T]:
    """A `cached_property` that keeps any graph to λ, even if its first reader wants none."""
    return cached_property(torch.enable_grad()(build))
