"""The prediction strategy that GPyTorch's `ExactGP` obtains from the kernel."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator
from torch import Tensor

from gpsparse._checks import require_finite
from gpsparse.inference.problems import Memo
from gpsparse.models.conditioning import posterior_of, predict, should_detach
from gpsparse.models.hooks import exact_gp_locals
from gpsparse.models.likelihood import NoiselessLikelihood
from gpsparse.operators.pairwise import PriorOperator


class SparseGridStrategy:
    """Holds only a `Memo`: data and hyperparameters are read afresh for every prediction."""

    def __init__(self, train_prior_dist: MultivariateNormal) -> None:
        self.train_prior_dist, self.memo = train_prior_dist, Memo()
        self.train_shape: torch.Size = train_prior_dist.event_shape
        self.num_train = self.train_shape.numel()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copied or pickled model starts without a strategy."""
        return type(None), ()

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """The posterior mean and covariance. Of the prior's, only the test points are used."""
        call = exact_gp_locals("__call__")
        model = call["self"]
        if isinstance(test_test_covar, PriorOperator):
            x = test_test_covar.left
        else:
            x = test_test_covar.structure.inputs
        detach = should_detach(model, call["inputs"][0])
        mean, covariance = predict(posterior_of(model, **call["kwargs"]), x, self.memo, detach)
        if mean.shape != test_mean.shape and mean.numel() != test_mean.numel():
            raise ValueError(
                f"Batches of targets need a model of that batch shape; got means of shape "
                f"{tuple(mean.shape)} for a prior of shape {tuple(test_mean.shape)}. Give the mean "
                "or the kernel a `batch_shape`, or use SparseGridGP."
            )
        return (test_mean + mean).contiguous(), covariance

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **_: Any,
    ) -> "SparseGridStrategy":
        """Tell the new model's kernel that the rows after its design are meant to be there."""
        require_finite(inputs[0], "inputs", "Remove those points.")
        for module in exact_gp_locals("get_fantasy_model")["new_model"].modules():
            if hasattr(module, "expect_rows"):
                module.expect_rows(full_inputs[0].shape[-2])
        return SparseGridStrategy(full_output)


def fallback_strategy(covariance: PriorOperator, *arguments: Any) -> DefaultPredictionStrategy:
    """Off the design: an error without noise, and GPyTorch's strategy, with a warning, with it."""
    if isinstance(arguments[-1], NoiselessLikelihood):
        raise covariance.mismatch_error()
    return DefaultPredictionStrategy(*arguments)
