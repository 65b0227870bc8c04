"""The likelihood along one or two lengthscales."""

import itertools
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from gpsparse._checks import as_float64
from gpsparse.fitting.objective import Objective
from gpsparse.fitting.variables import restored


class Scan(NamedTuple):
    """`log_likelihood[i]`, or `[i, j]`, has λ = 2^p × width with p = `penalties[i]` (and `[j]`)."""

    axes: tuple[int, ...]
    penalties: Tensor
    log_likelihood: Tensor


def scan_penalties(
    model: ExactGP,
    axes: int | str | Sequence[int | str],
    penalties: Iterable[float] = range(-2, 11),
) -> Scan:
    """The log marginal likelihood as p varies on one axis or a pair, given by number or name.

    Other lengthscales stay as they are. Without noise, the output scale and a constant mean take
    their best values at each p. The model is not changed. Cost: O(N) per value.
    """
    given = np.array(axes, dtype=object).ravel().tolist()
    candidates = as_float64(list(penalties), "penalties")
    with restored(model), torch.no_grad():
        objective = Objective(model.double().train(), keep_values=True)
        kernel, dim = objective.kernel, objective.layout.dim
        axes = tuple(int(a) if isinstance(a, Integral) else objective.layout.axis(a) for a in given)
        if not (1 <= len(set(axes)) == len(axes) <= 2 and all(0 <= axis < dim for axis in axes)):
            raise ValueError(
                f"`axes` needs one or two distinct axes from 0 to {dim - 1}; got {axes}."
            )
        values = []
        for exponents in itertools.product(candidates.tolist(), repeat=len(axes)):
            lengthscale = kernel.lengthscale.clone()
            for axis, exponent in zip(axes, exponents):
                lengthscale[..., axis] = math.pow(2, exponent) * objective.lengthscale.unit[axis]
            kernel.lengthscale = lengthscale
            values.append(objective.log_likelihood())
    return Scan(axes, candidates, candidates.new_tensor(values).view([len(candidates)] * len(axes)))
