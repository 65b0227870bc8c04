"""The probability that an output passes a threshold, and the samplers that reach rare events.

Sampling is done in independent standard normal scores z. Subset simulation (Au and Beck, 2001, with
the adaptive moves of Papaioannou et al., 2015) finds where failure lies. Importance sampling, from
a mixture of normal distributions fitted there, then measures it.
"""

import inspect
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gpytorch.models import ExactGP
from scipy.special import logsumexp, ndtr, ndtri, softmax
from torch import Tensor

from gpsparse._callers import warn_caller
from gpsparse._checks import as_float64
from gpsparse.inputs.distributions import Floats
from gpsparse.inputs.space import Inputs
from gpsparse.models.conditioning import require_own_units
from gpsparse.models.gp import as_surrogate
from gpsparse.surrogate import Outputs, Prediction, Surrogate, outputs_of

#: Scores (n, d) to one number each, (n,).
ScoreFunction = Callable[[Floats], Floats]

# Each level of subset simulation keeps one point in `_CHAIN_LENGTH`, and grows a chain from it.
_CHAINS, _CHAIN_LENGTH, _MOST_LEVELS = 400, 10, 12
# Importance sampling draws batches until its relative standard error is this small.
_BATCH, _MOST_BATCHES, _SAMPLING_ERROR = 2**13, 16, 0.01
# An output may be on either side of the threshold if that is within this many standard deviations.
_DOUBT = 3.5
_PATHS, _PATH_POINTS = 256, 2**12
#: Scores are cut off here. The probability beyond is 6e-16, and heavy tails would overflow.
LAST_SCORE = 8.0


class Probability(NamedTuple):
    """An estimate, and the ends of an interval for the surrogate's error and the sampling error."""

    estimate: float
    low: float
    high: float


class Threshold:
    """The event that one output is below, or above, a value. It is called failure."""

    def __init__(self, below: Any, above: Any, output: Any) -> None:
        if (below is None) == (above is None):
            raise ValueError(
                f"A threshold needs either `below` or `above`; got below={below!r} and "
                f"above={above!r}. For a band, ask about each end, and add or subtract the results."
            )
        self.side, given = ("below", below) if above is None else ("above", above)
        value = as_float64(given, self.side)
        if value.numel() != 1 or not value.isfinite().all():
            raise ValueError(
                f"`{self.side}` needs one finite number; got {given!r}. For several failure modes, "
                "have the simulator return the least of their margins."
            )
        self.value, self.output = value.item(), output
        self.sign = 1 if above is None else -1

    def column(self, outputs: Outputs) -> int:
        """The position of the output in question."""
        if self.output is None and len(outputs) > 1:
            raise ValueError(
                f"A threshold needs to be on one output; there are {len(outputs):,}, {outputs}. "
                "Choose one with `output=`, by name or number."
            )
        return outputs.index(0 if self.output is None else self.output)

    def margins(self, values: Floats) -> Floats:
        """How far values of that output are from failing. Negative ones fail."""
        return self.sign * (values - self.value)

    def opposite(self) -> "Threshold":
        """The other side of the same value."""
        below, above = (None, self.value) if self.side == "below" else (self.value, None)
        return Threshold(below, above, self.output)


def probability(
    model: Surrogate | ExactGP,
    *,
    below: float | None = None,
    above: float | None = None,
    output: int | str | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Probability:
    """P(f(x) < below), or P(f(x) > above), over the distribution of the inputs.

    The estimate is that of the surrogate's median, with a sampling error of about 1%. The interval
    spans the probabilities of its sample paths, widened by that error. The cost is about 10⁵
    predictions, and grows only with the logarithm of the probability.

    If no run is beyond the threshold, the answer is an extrapolation, and a warning says so. If the
    surrogate does not get there either, the estimate is the least probability that was searched,
    and the interval runs from 0 to what so few runs could have missed.

    Args:
        output: Which output, by name or number, if there are several.
        level: The probability that the interval holds the truth, if the error bars are right.
    """
    require_own_units(model, "input_transform")
    require_own_units(model, "outcome_transform")
    if as_float64(level, "level").numel() != 1 or not 0 < level < 1:
        raise ValueError(f"`level` needs one number between 0 and 1; got {level!r}. Try 0.95.")
    surrogate, threshold = as_surrogate(model), Threshold(below, above, output)
    random = np.random.default_rng(seed)
    state = LimitState(surrogate, threshold, random)
    found = _rare_probability(state, float(level), random)
    if state.threshold is threshold:
        return found
    return Probability(1 - found.estimate, 1 - found.high, 1 - found.low)


class LimitState:
    """A surrogate's margins from a threshold, as functions of scores (n, d).

    Attributes:
        threshold: The given one or its opposite, whichever is rarer. That side is the one that
            needs a search, and whose digits matter.
        at_runs: The margins of the runs that gave a value.
    """

    def __init__(
        self, surrogate: Surrogate, threshold: Threshold, random: np.random.Generator
    ) -> None:
        self.threshold, self.inputs = threshold, surrogate.inputs
        self._output = Columns(surrogate, [threshold.column(outputs_of(surrogate))])
        if np.median(self.margins(random.standard_normal((_CHAINS, self.inputs.dim)))) < 0:
            self.threshold = threshold.opposite()
        values = self._output.at_runs
        self.at_runs = self.threshold.margins(values[~np.isnan(values)])

    def margins(self, z: Floats, deviations: Any = 0.0) -> Floats:
        """The margins this many standard deviations above their medians: (n,), or (several, n)."""
        levels = ndtr(self.threshold.sign * np.asarray(deviations))
        values = self._output.quantiles(points_at(self.inputs, z), levels)
        return self.threshold.margins(values[..., 0])

    def drawn_margins(self, z: Floats, count: int, random: np.random.Generator) -> Floats:
        """The margins of sample paths, (count, n)."""
        values = self._output.paths(points_at(self.inputs, z), count, random)
        return self.threshold.margins(values[..., 0])

    def search(self, random: np.random.Generator, chains: int = _CHAINS) -> tuple["Mixture", float]:
        """A proposal for where failure is likely or possible, and the least probability searched.

        Some of its components fit those regions, and others keep the importance ratios bounded.
        """
        dim = self.inputs.dim
        likely, searched = _subset_simulation(self.margins, dim, chains, random)
        possible, _ = _subset_simulation(lambda z: self.margins(z, -_DOUBT), dim, chains, random)
        parts = [(0.1, Mixture.isotropic(np.ones(1), np.zeros((1, dim)), 1))]
        for z in filter(len, (likely, possible)):
            parts.append((0.4, Mixture.fitted(z, random).with_tails(0.5)))
            # A fitted component is narrower than the tail beyond it. One of unit variance is not.
            centres, labels = _clusters(z, min(32, len(z) // (8 * dim) + 2), random)
            parts.append((0.4, Mixture.isotropic(np.bincount(labels).astype(float), centres, 1)))
            # With many inputs, a region that surrounds the origin is too large to cover in pieces.
            variance = max(z.var(0).mean(), 1)
            parts.append((0.2, Mixture.isotropic(np.ones(1), z.mean(0)[None], variance)))
        return Mixture.joined(parts), searched


def _rare_probability(state: LimitState, level: float, random: np.random.Generator) -> Probability:
    (proposal, searched), runs = state.search(random), len(state.at_runs)
    estimate, low, high = _importance_sampling(state, proposal, level, random)
    reached, doubts = (state.at_runs < 0).any(), []
    event = f"{state.threshold.side} {state.threshold.value:g}"
    if not reached:
        nearest = state.threshold.value + state.threshold.sign * state.at_runs.min()
        doubts.append(
            f"No run came {event}: the nearest of {runs:,} gave {nearest:g}. The probability and "
            "its interval are extrapolated, and may be far out."
        )
    if estimate == 0:
        # An event this likely would have had a fair chance of escaping as many random runs.
        estimate, high = searched, max(high, searched, -math.expm1(math.log(1 - level) / runs))
        doubts.append(
            f"The surrogate was not found to go {event}, so the estimate, {estimate:.0e}, is only "
            "the least probability that was searched."
        )
    if doubts:
        remedy = f"focus=focus.{state.threshold.side}({state.threshold.value:g})"
        advice = f"Check the threshold, or place runs near it with `emulate(..., {remedy})`."
        warn_caller(" ".join([*doubts, advice]))
    return Probability(estimate, low, high)


def _importance_sampling(
    state: LimitState, proposal: "Mixture", level: float, random: np.random.Generator
) -> Probability:
    batches: list[tuple[Floats, Floats, Floats]] = []
    while len(batches) < _MOST_BATCHES:
        z = proposal.draw(_BATCH, random)
        ratios = np.exp(log_normal_density(z) - proposal.log_density(z))
        batches.append((z, ratios, state.margins(z, [-_DOUBT, 0, _DOUBT]).T))
        z, ratios, margins = map(np.concatenate, zip(*batches))
        terms = ratios * (margins[:, 1] < 0)
        estimate, error = terms.mean(), terms.std() / math.sqrt(len(z))
        if error <= _SAMPLING_ERROR * estimate:
            break
    drawn = estimate + _changes(state, z, ratios / len(z), margins, random)
    low, middle, high = np.quantile(drawn.clip(min=0), [(1 - level) / 2, 0.5, (1 + level) / 2])
    if estimate == 0:
        return Probability(0.0, 0.0, float(high))
    # Roughness adds failures, since the density is convex in the tails. So the interval spans the
    # paths' probabilities both as they are and centred on the estimate. The surrogate's own
    # roughness may be spurious too, so the interval reaches at least as far down as up.
    with np.errstate(divide="ignore", invalid="ignore"):
        down, up = np.log([max(estimate, middle) / low, high / min(estimate, middle or estimate)])
    # A sample seldom holds its largest ratios, so its standard error tends to be too small.
    sampling = 1.5 * NormalDist().inv_cdf((1 + level) / 2) * error / estimate
    low, high = estimate * np.exp(np.hypot([max(down, up), max(up, 0)], sampling) * [-1, 1])
    return Probability(*np.minimum([estimate, low, high], 1).tolist())


def _changes(
    state: LimitState, z: Floats, weights: Floats, margins: Floats, random: np.random.Generator
) -> Floats:
    """Each sample path's probability less the median's, from the points that are in doubt."""
    least, median, most = margins.T
    doubtful = np.flatnonzero((least < 0) & (most > 0) & (weights > 0))
    if not len(doubtful):
        return np.zeros(1)
    # Paths cost more than predictions, so they see a sample of the points that matter most.
    reach = np.where(median < 0, most - median, median - least)[doubtful]
    shares = weights[doubtful] * np.sqrt(ndtr(-_DOUBT * np.abs(median[doubtful]) / reach))
    shares /= shares.sum()
    chosen, counts = np.unique(resample(shares, _PATH_POINTS, random), return_counts=True)
    rows = doubtful[chosen]
    fails = state.drawn_margins(z[rows], _PATHS, random) < 0
    flips = fails.astype(float) - (median[rows] < 0)
    return flips @ (weights[rows] * counts / (_PATH_POINTS * shares[chosen]))


def _subset_simulation(
    margin: ScoreFunction, dim: int, chains: int, random: np.random.Generator
) -> tuple[Floats, float]:
    """Scores (n, d) at which `margin` is negative, and the least probability that was searched.

    They follow the normal distribution there only roughly, with extra weight on minor regions.
    There are none if the search ends without reaching a negative margin.
    """
    size, mass = chains * _CHAIN_LENGTH, 1.0
    z = random.standard_normal((size, dim))
    values = margin(z)
    for _ in range(_MOST_LEVELS):
        cut = max(np.partition(values, chains)[chains], 0)
        if not (kept := values < cut).any():
            break
        seeds = random.choice(np.flatnonzero(kept), chains, replace=kept.sum() < chains)
        z, values = _chains(margin, cut, z[seeds], values[seeds], random)
        mass *= kept.mean()
        if cut == 0:
            break
    found = z[values < 0]
    # The levels follow the margin downhill, and so pass by a region behind a cliff. Wide draws do
    # not depend on the margin's shape, and their chains drift to that region's likeliest part.
    z = random.standard_normal((size, dim)) * np.clip(-ndtri(mass) / 2, 2, 3)
    values = margin(z)
    if len(seeds := np.flatnonzero(values < 0)[: chains // 4]):
        z, values = z[seeds], values[seeds]
        for _ in range(3):
            z, values = _chains(margin, 0, z[-len(seeds) :], values[-len(seeds) :], random)
        found = np.concatenate([found, z])
    return found, float(mass / size)


def _chains(
    margin: ScoreFunction, cut: float, z: Floats, values: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Every state of Markov chains that keep the normal distribution, given margin < cut."""
    states, widths, scale = [], z.std(0) if np.ptp(z) and len(z) > 1 else 1.0, 0.6
    for _ in range(_CHAIN_LENGTH):
        step = np.clip(scale * np.clip(widths, 1e-9, 1), 0, 1)
        moved = np.sqrt(1 - step**2) * z + step * random.standard_normal(z.shape)
        accepted = (new := margin(moved)) < cut
        z, values = np.where(accepted[:, None], moved, z), np.where(accepted, new, values)
        scale *= math.exp(2 * (accepted.mean() - 0.44))
        states.append((z, values))
    z, values = map(np.concatenate, zip(*states))
    return z, values


class Mixture:
    """A mixture of K normal distributions in d dimensions.

    Args:
        shares: (K,) in proportion to their probabilities.
        means, roots: (K, d), and the lower Cholesky factors of the covariances, (K, d, d).
    """

    def __init__(self, shares: Floats, means: Floats, roots: Floats) -> None:
        self.shares, self.means, self.roots = shares / shares.sum(), means, roots
        self._whiteners = np.linalg.inv(roots).mT
        self._offsets = np.log(self.shares) - np.log(roots.diagonal(0, 1, 2)).sum(1)

    @classmethod
    def isotropic(cls, shares: Floats, means: Floats, variance: float) -> Self:
        """Components with the same variance in every direction."""
        root = math.sqrt(variance) * np.eye(means.shape[1])
        return cls(shares, means, np.tile(root, (len(means), 1, 1)))

    @classmethod
    def joined(cls, parts: list[tuple[float, "Mixture"]]) -> Self:
        """Several mixtures as one, each with a weight."""
        fields = ((weight * part.shares, part.means, part.roots) for weight, part in parts)
        return cls(*map(np.concatenate, zip(*fields)))

    @classmethod
    def fitted(cls, z: Floats, random: np.random.Generator, most: int = 24) -> Self:
        """As many components as the distinct points (n, d) support, by expectation-maximisation."""
        z = z[np.unique(z[:, 0], return_index=True)[1]]
        (size, dim), spread = z.shape, np.maximum(z.std(0), 1e-12)
        if size <= 2 * dim + 2:
            return cls(np.ones(1), z.mean(0)[None], np.diag(spread)[None])
        count = min(max(size // (2 * (dim + 1) * (dim + 2)), 2), most)
        labels = _clusters(z / spread, count, random)[1]
        memberships = (labels == np.unique(labels)[:, None]).astype(float)
        for _ in range(5):
            memberships = memberships[memberships.sum(1) > 0.5]
            sizes = memberships.sum(1)
            means = memberships @ z / sizes[:, None]
            offsets = ((z - mean) * np.sqrt(row)[:, None] for mean, row in zip(means, memberships))
            scatters = np.stack([offset.T @ offset for offset in offsets])
            covariances = scatters / sizes[:, None, None]
            # A component with too few points for a covariance of its own takes the average one.
            covariances[sizes < 2 * dim + 2] = scatters.sum(0) / size
            mixture = cls(
                sizes, means, np.linalg.cholesky(covariances + np.diag(1e-12 * spread**2))
            )
            memberships = softmax(mixture.log_parts(z), 0)
        return mixture

    def with_tails(self, share: float) -> "Mixture":
        """The mixture with this share of each component given to a wider copy of it."""
        wider = self.roots * (1 + 2 / math.sqrt(self.means.shape[1]))
        return self.joined([(1 - share, self), (share, Mixture(self.shares, self.means, wider))])

    def log_parts(self, z: Floats) -> Floats:
        """The log of each component's share times its density, (K, n)."""
        whitened = ((z - mean) @ whitener for mean, whitener in zip(self.means, self._whiteners))
        return self._offsets[:, None] + np.stack([log_normal_density(each) for each in whitened])

    def log_density(self, z: Floats) -> Floats:
        return logsumexp(self.log_parts(z), 0)

    def deviations(self, components: Any, random: np.random.Generator) -> Floats:
        """One draw from each of these components, less its mean."""
        draws = random.standard_normal((len(components), self.means.shape[1]))
        for component, root in enumerate(self.roots):
            draws[components == component] @= root.T
        return draws

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        components = resample(self.shares, count, random)
        return self.means[components] + self.deviations(components, random)


def _clusters(z: Floats, count: int, random: np.random.Generator) -> tuple[Floats, Any]:
    """At most `count` centres, and each point's label, by a few steps of k-means++."""
    centres, nearest = [z[random.integers(len(z))]], np.full(len(z), np.inf)
    while len(centres) < count:
        nearest = np.minimum(nearest, np.square(z - centres[-1]).sum(1))
        if not nearest.any():
            break
        centres.append(z[resample(nearest, 1, random)[0]])
    means = np.array(centres)
    for _ in range(5):
        closest = (np.square(means).sum(1) - 2 * z @ means.T).argmin(1)
        used, labels = np.unique(closest, return_inverse=True)
        members = labels == np.arange(len(used))[:, None]
        means = members @ z / members.sum(1, keepdims=True)
    return means, labels


def log_normal_density(z: Floats) -> Floats:
    """Of the standard normal distribution at points (n, d), without the constant factor."""
    return -0.5 * np.einsum("nd,nd->n", z, z)


def resample(weights: Floats, count: int, random: np.random.Generator) -> Any:
    """Indices, in order, each as often as its weight says to within one."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + random.random()) / count * ends[-1])


def points_at(inputs: Inputs, z: Floats) -> Tensor:
    """The points (n, d) whose independent standard normal scores are z."""
    return inputs.from_normal(torch.from_numpy(z.clip(-LAST_SCORE, LAST_SCORE)))


def as_columns(values: Tensor) -> Floats:
    """Values (n,) or (n, outputs) as an array (n, outputs)."""
    return values.reshape(len(values), -1).double().numpy(force=True)


class Columns:
    """Some of a surrogate's outputs, as arrays. It computes no others if it can leave them out."""

    def __init__(self, surrogate: Surrogate, columns: list[int]) -> None:
        self._surrogate, self._columns = surrogate, columns
        self._selects = "outputs" in inspect.signature(surrogate.predict).parameters
        self.at_runs = as_columns(surrogate.runs[1])[:, columns]

    def _predict(self, x: Tensor) -> Prediction:
        if self._selects:
            return self._surrogate.predict(x, outputs=self._columns)  # type: ignore[call-arg]
        prediction = self._surrogate.predict(x)
        return prediction.select(self._columns, prediction.mean.ndim > 1)

    @torch.no_grad()
    def moments(self, x: Tensor) -> tuple[Floats, Floats]:
        """The mean and the variance, (n, m) each."""
        prediction = self._predict(x)
        return as_columns(prediction.mean), as_columns(prediction.variance)

    @torch.no_grad()
    def quantiles(self, x: Tensor, levels: Floats) -> Floats:
        """Shaped as the levels, and then (n, m)."""
        return self._predict(x).quantile(levels).double().numpy(force=True)

    @torch.no_grad()
    def paths(self, x: Tensor, count: int, random: np.random.Generator) -> Floats:
        """Sample paths, (count, n, m)."""
        values = self._surrogate.sample_paths(count, seed=int(random.integers(2**31)))(x)
        return as_columns(values.flatten(0, 1))[:, self._columns].reshape(count, len(x), -1)
