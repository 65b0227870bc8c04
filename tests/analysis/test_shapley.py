"""Analysis of correlated and categorical inputs, against closed forms."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import Formula, close
from scipy import stats

from gpsparse import Categorical, Inputs, SparseGrid, SparseGridGP, analysis


def by_definition(explained, dim):
    """Shapley's sum over all sets of inputs, from the variance that each set explains."""
    effects = np.zeros(dim)
    for size, axis in itertools.product(range(dim), repeat=2):
        for known in itertools.combinations(set(range(dim)) - {axis}, size):
            gain = explained(sorted({*known, axis})) - (explained(sorted(known)) if known else 0)
            effects[axis] += gain / math.comb(dim - 1, size) / dim
    return effects / effects.sum()


def normal_inputs(correlation):
    marginals = {f"z{axis}": stats.norm() for axis in range(len(correlation))}
    return Inputs(marginals, correlation=correlation)


@pytest.mark.parametrize("dim", [2, 7])
def test_linear_and_lognormal_models_of_correlated_inputs(dim):
    random = np.random.default_rng(dim)
    correlation, slopes = np.corrcoef(random.normal(size=(dim, dim + 3))), random.normal(size=dim)
    slopes /= 2 * math.sqrt(slopes @ correlation @ slopes)
    covariances = correlation @ slopes

    def explained(known):
        block = correlation[np.ix_(known, known)]
        return covariances[known] @ np.linalg.solve(block, covariances[known])

    def f(x):
        linear = x @ torch.from_numpy(slopes)
        return torch.stack([1e6 + linear, linear.exp(), 0 * linear, (linear + 0.3) - linear], 1)

    effects = analysis.shapley_effects(Formula(normal_inputs(correlation), f))
    assert np.allclose(effects[0], by_definition(explained, dim), atol=5e-3)
    assert np.allclose(effects[1], by_definition(lambda u: np.expm1(explained(u)), dim), atol=5e-3)
    assert np.allclose(effects.sum(1), [1, 1, 0, 0])


def test_independent_inputs_share_each_interaction_equally():
    grid = SparseGrid(3, 3)
    x = grid.points
    model = SparseGridGP(grid, x[:, 0] + 4 * x[:, 1] * x[:, 2] + x[:, 2] / 2)
    first, total = analysis.sobol_indices(model)
    close(analysis.shapley_effects(model), (first + total) / 2, atol=5e-3)


def test_a_result_that_stays_rough_says_so(monkeypatch):
    monkeypatch.setattr(analysis.moments, "_MOST_WALK_EVALUATIONS", 0)
    model = Formula(normal_inputs(np.eye(3)), lambda x: x.prod(1))
    with pytest.warns(analysis.SamplingWarning, match="standard error") as caught:
        analysis.shapley_effects(model)
    assert caught[0].filename == __file__


def test_averages_follow_the_correlation_and_sobol_indices_are_refused():
    model = Formula(normal_inputs([[1, 0.6], [0.6, 1]]), lambda x: x.prod(1))
    with pytest.warns(analysis.SamplingWarning):
        assert analysis.integral(model).mean == pytest.approx(0.6, abs=1e-3)
        effect = analysis.main_effect(model, "z1", [-1, 2])
    assert np.allclose(effect.mean, [0.6, 2.4], atol=1e-3)
    for call in (analysis.sobol_indices, analysis.sobol_intervals, analysis.second_order_indices):
        with pytest.raises(ValueError, match="shapley_effects"):
            call(model)


def test_a_categorical_input_has_one_index():
    metal = Categorical(["al", "steel", "ti"], [0.5, 0.25, 0.25])
    strengths = torch.tensor([1.0, 3.0, -1.0], dtype=torch.float64)
    inputs = Inputs({"metal": metal, "load": stats.norm(1, 1)})
    model = Formula(inputs, lambda x: strengths[x[:, 0].long()] * x[:, 1])
    # The strength has mean 1 and variance 2, so the parts of the variance are 2, 1 and jointly 2.
    with pytest.warns(analysis.SamplingWarning):
        first, total = analysis.sobol_indices(model)
        effect = analysis.main_effect(model, "metal", ["ti", "Steel"])
    assert np.allclose([first.tolist(), total.tolist()], [[0.4, 0.2], [0.8, 0.6]], atol=5e-3)
    assert np.allclose(effect.mean, [-1, 3], atol=1e-3)
    assert np.allclose(analysis.shapley_effects(model), [0.6, 0.4], atol=5e-3)
