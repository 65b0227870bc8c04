"""What a campaign's runs are for, as in `emulate(..., focus=focus.below(0))`.

A focus uses each round's surrogate to draw points where its question lies: its *region*. The next
runs are chosen among those, and the next surrogate's scale and error bars are set for them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import log_ndtr, softmax

from gpsparse.analysis.calibration import Likelihood, Observations, Particles, Prior
from gpsparse.analysis.reliability import (
    Columns,
    LimitState,
    Mixture,
    Threshold,
    log_normal_density,
    points_at,
    resample,
)
from gpsparse.inputs.distributions import REACH, Floats
from gpsparse.inputs.space import Inputs
from gpsparse.learned.design import first_points
from gpsparse.surrogate import Outputs, Surrogate, outputs_of

__all__ = ["above", "below", "matching"]

# The search for failure begins on normal scores that are this many times as wide.
_WIDENING = 2.0
# A rough search will do for placing runs: so many chains, and draws for each point of the region.
_CHAINS, _DRAWS_PER_POINT = 100, 12
# A good surrogate leaves few draws in doubt, so those this near its boundary, in scores, count too.
_BLUR = 0.1
# Runs follow this power of the likelihood, which makes the posterior about twice as wide.
_POWER = 0.25


def below(threshold: float, *, output: int | str | None = None) -> "Focus":
    """Place runs for `analysis.probability(model, below=threshold)`.

    The first runs reach twice as far into the inputs' tails as random ones would. The others go
    where the output may be on either side of the threshold, and the inputs are likeliest.

    Args:
        output: Which output, by name or number, if there are several.
    """
    return OnThreshold(Threshold(threshold, None, output))


def above(threshold: float, *, output: int | str | None = None) -> "Focus":
    """Place runs for `analysis.probability(model, above=threshold)`, as `below` does."""
    return OnThreshold(Threshold(None, threshold, output))


def matching(
    observed: Any, noise: Any = None, *, fixed: Mapping[Any, Any] | None = None
) -> "Focus":
    """Place runs for `analysis.calibrate`, whose arguments these are.

    The first runs are spread over the prior. The others go wherever the surrogate, with its error,
    could explain the data.
    """
    return OnObservations(Observations(observed, noise), fixed)


class Focus(ABC):
    """A question, as a campaign needs to know it."""

    @abstractmethod
    def check(self, inputs: Inputs, outputs: Outputs | None) -> None:
        """Refuse a simulator that does not suit the question. Outputs not yet known are None."""

    @abstractmethod
    def first_points(self, inputs: Inputs, count: int) -> Floats:
        """Points (count, d) to run before there is a surrogate. A longer list extends them."""

    @abstractmethod
    def region(self, model: Surrogate, size: int, random: np.random.Generator) -> Floats:
        """Points (size, d) where the answer depends on the simulator, in random order."""

    @abstractmethod
    def uncertainty(self, model: Surrogate, x: Floats) -> Floats:
        """At points (n, d), in proportion to the standard deviation of the outputs that matter."""


class OnThreshold(Focus):
    """The focus that `below` and `above` give."""

    def __init__(self, threshold: Threshold) -> None:
        self._threshold = threshold

    def __repr__(self) -> str:
        threshold = self._threshold
        output = "" if threshold.output is None else f", output={threshold.output!r}"
        return f"focus.{threshold.side}({threshold.value:g}{output})"

    def check(self, inputs: Inputs, outputs: Outputs | None) -> None:
        _require_names([self._threshold.output], outputs)
        if outputs is not None:
            self._threshold.column(outputs)

    def first_points(self, inputs: Inputs, count: int) -> Floats:
        x, choices = torch.from_numpy(first_points(inputs, count)), list(inputs.categories)
        wide = inputs.at_scores((_WIDENING * inputs.normal_scores(x)).clamp(-REACH, REACH))
        wide[:, choices] = x[:, choices]
        return wide.numpy()

    def region(self, model: Surrogate, size: int, random: np.random.Generator) -> Floats:
        """Draws are weighted by the chance that the surrogate has them on the wrong side.

        They are also weighted by the square root of their importance ratio. The ratio itself would
        be right for the present estimate, but would starve a mode that has been underestimated.
        """
        state, origin = LimitState(model, self._threshold, random), np.zeros((1, model.inputs.dim))
        wide = Mixture.isotropic(np.ones(1), origin, _WIDENING**2)
        proposal = Mixture.joined([(0.8, state.search(random, _CHAINS)[0]), (0.2, wide)])
        z = proposal.draw(_DRAWS_PER_POINT * size, random)
        low, median, high = state.margins(z, [-1, 0, 1])
        nearby = state.margins(z + _BLUR * random.standard_normal(z.shape))
        deviations = np.hypot((high - low) / 2, nearby - median) + 1e-6 * abs(median) + 1e-300
        log_weights = (log_normal_density(z) - proposal.log_density(z)) / 2
        log_weights += log_ndtr(-abs(median) / deviations)
        # Where failure seems out of reach, a few draws would have all the weight.
        while 1 / np.square(weights := softmax(log_weights)).sum() < size / 4:
            log_weights = np.fmax(log_weights, -1e12) / 1.5
        chosen = random.permutation(resample(weights, size, random))
        return points_at(model.inputs, z[chosen]).numpy()

    def uncertainty(self, model: Surrogate, x: Floats) -> Floats:
        output = Columns(model, [self._threshold.column(outputs_of(model))])
        return np.sqrt(output.moments(torch.from_numpy(x))[1][:, 0])


class OnObservations(Focus):
    """The focus that `matching` gives."""

    def __init__(self, observations: Observations, fixed: Mapping[Any, Any] | None) -> None:
        self._observations, self._fixed = observations, fixed

    def __repr__(self) -> str:
        return f"focus.matching({np.isfinite(self._observations.values).sum()} observed values)"

    def check(self, inputs: Inputs, outputs: Outputs | None) -> None:
        Prior(inputs, self._fixed)
        _require_names(self._observations.labels or [], outputs)
        if outputs is not None:
            self._observations.columns(outputs)

    def first_points(self, inputs: Inputs, count: int) -> Floats:
        return first_points(inputs, count)

    def region(self, model: Surrogate, size: int, random: np.random.Generator) -> Floats:
        likelihood = self._likelihood(model)
        likelihood.localise(random.standard_normal((size, likelihood.dim)), random)
        z = Particles(likelihood, size, random, _POWER).z
        return likelihood.prior.points(random.permutation(z)).numpy()

    def uncertainty(self, model: Surrogate, x: Floats) -> Floats:
        likelihood = self._likelihood(model)
        variances = Columns(model, likelihood.columns).moments(torch.from_numpy(x))[1]
        return np.sqrt(variances @ (1 / likelihood.noise_variances))

    def _likelihood(self, model: Surrogate) -> Likelihood:
        return Likelihood(model, self._observations, Prior(model.inputs, self._fixed))


def _require_names(wanted: list[Any], outputs: Outputs | None) -> None:
    if outputs is None and (names := [each for each in wanted if isinstance(each, str)]):
        raise ValueError(
            f"The focus asks about the output {names[0]!r}, so the outputs need names; got none. "
            "Pass them in the simulator's order, as outputs=[...]."
        )
