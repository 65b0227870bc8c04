"""The log likelihood in the form that `fit_gpytorch_mll`'s line search can follow.

A dense GP's noise keeps its likelihood smooth and finite. Without noise, the best lengthscales for
a smooth function leave the finest surpluses at the level of rounding, where the value is jagged,
and a long trial step overflows. BoTorch takes either for a failed fit, and offers no hook.
"""

import math
import sys

import torch
from torch import Tensor

from gpsparse._callers import locals_of
from gpsparse.inference.posterior import Posterior

# Of the targets' size. Rounding then moves the value by less than L-BFGS-B's tolerance.
_RESOLUTION = 1e-8


def botorch_is_searching() -> bool:
    """Whether one of BoTorch's closures for L-BFGS-B is running."""
    closures = sys.modules.get("botorch.optim.closures.core")
    names = ("NdarrayOptimizationClosure", "BatchedNDarrayOptimizationClosure")
    found = (getattr(closures, name, None) for name in names)
    return any(locals_of(closure.__call__) is not None for closure in found if closure)


def searchable_log_likelihood(posterior: Posterior) -> Tensor:
    """`posterior.log_likelihood()`, changed only at the two extremes.

    Each surplus gains a variance of (10⁻⁸ × the size of y and its prior mean)². Below the
    likelihood of white noise of y's size, the value falls logarithmically, which moves no optimum.
    """
    size = posterior.targets.detach().nan_to_num().abs().amax(-1).clamp_min(1e-100)
    (errors, log_variances, shares, logdet), _ = posterior.innovations(
        posterior.residuals[..., None], with_gains=False
    )
    # Subtracting a large prior mean rounds the data further.
    magnitude = size.square() + posterior.prior_mean.square().mean(-1)
    floor = (_RESOLUTION**2 * magnitude).log()[..., None, None]
    floored = torch.logaddexp(posterior.scale.clamp_min(1e-300).log() + log_variances, floor)
    terms = errors.square() * (-floored).exp() + shares * (floored - log_variances)
    count = shares.sum((-2, -1))
    loss = (terms.sum((-2, -1)) + logdet[..., 0, 0]) / count
    excess = (loss - 2 * size.log() - 1).clamp_min(0)
    loss = torch.where(excess > 0, 2 * size.log() + 1 + excess.log1p(), loss)
    return -count * (loss + math.log(2 * math.pi)) / 2
