"""What is worked out once for an index set."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from gpsparse.grids.index_set import IndexSet

T = TypeVar("T")

# Plans depend on no hyperparameter but ν, so they live as long as their index set.
_PLANS: WeakKeyDictionary[IndexSet, dict[Hashable, Any]] = WeakKeyDictionary()


@torch.inference_mode(False)
def plan_for(kind: Callable[..., T], index_set: IndexSet, *arguments: Any) -> T:
    """`kind(index_set, *arguments)`, for arrays or numbers. It must not keep the index set."""
    known = _PLANS.setdefault(index_set, {})
    key = kind, *(np.asarray(argument).tobytes() for argument in arguments)
    if key not in known:
        known[key] = kind(index_set, *arguments)
    return known[key]
