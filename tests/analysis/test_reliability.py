"""Failure probabilities, against closed forms."""

import numpy as np
import pytest
import torch
from deciding import Known, normal_inputs
from scipy import stats
from scipy.special import ndtr

from gpsparse import Categorical, Inputs, SparseGrid, SparseGridGP, analysis, fit

# Runs that reach far enough to fail in every problem here.
WIDE = 4 * np.random.default_rng(0).standard_normal((100, 10))
PROBLEMS = {
    "rare": (10, lambda x: 5.2 - x.sum(1) / 10**0.5, ndtr(-5.2)),
    "six modes": (3, lambda x: 4.5 - abs(x).max(1), 6 * ndtr(-4.5)),
    "behind a cliff": (2, lambda x: ((5.5 - x[:, 0]) / 100).clip(max=4 - x[:, 1]), ndtr(-4.0)),
    "all round": (5, lambda x: 35 - (x**2).sum(1), stats.chi2.sf(35, 5)),
    "a step": (2, lambda x: 1.0 - 2 * (x[:, 0] > 3), ndtr(-3)),
    "likely": (1, lambda x: x[:, 0] - 0.5, ndtr(0.5)),
}


def line(**arguments):
    return Known(lambda x: x[:, 0], normal_inputs(1), runs=WIDE[:, :1], **arguments)


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_exact_surrogate_leaves_only_a_small_sampling_error(name):
    dim, f, truth = PROBLEMS[name]
    model = Known(f, normal_inputs(dim), runs=WIDE[:, :dim])
    estimate, low, high = analysis.probability(model, below=0)
    assert low < truth < high < 1.15 * low and estimate == pytest.approx(truth, rel=0.04)
    assert model.evaluations < 250_000


@pytest.mark.parametrize("level", [0.95, 0.5])
def test_the_interval_is_that_of_the_surrogates_error(level):
    shift = 0.1 * stats.norm.ppf((1 + level) / 2)
    found = analysis.probability(line(error=0.1), above=4, level=level)
    assert found == pytest.approx(ndtr([-4, -4 - shift, -4 + shift]), rel=0.15)


def test_a_probability_near_one_keeps_its_digits():
    estimate, low, high = analysis.probability(line(), above=-5)
    assert 1 - estimate == pytest.approx(ndtr(-5), rel=0.03) and low < estimate < high < 1


def test_correlated_skewed_and_categorical_inputs():
    marginals = {"a": stats.lognorm(1), "b": stats.lognorm(1), "c": Categorical([0, 1], [0.9, 0.1])}
    inputs = Inputs(marginals, correlation=[[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    model = Known(lambda x: x.prod(1), inputs, runs=[[1, 1, 0], [99, 99, 1]])
    found = analysis.probability(model, above=np.exp(8))
    assert found.estimate == pytest.approx(0.1 * ndtr(-8 / 3.2**0.5), rel=0.04)


def test_a_sparse_grid_with_named_outputs():
    grid = SparseGrid(2, 4, inputs={"load": stats.norm(10, 1), "strength": stats.norm(15, 1)})
    load, strength = grid.points.T
    model = SparseGridGP(grid, torch.stack([load, strength - load], 1), outputs=["load", "margin"])
    fit(model)
    state = torch.get_rng_state()
    found = analysis.probability(model, below=0, output="margin")
    assert found.low < ndtr(-5 / 2**0.5) < found.high < 1.3 * found.low
    assert torch.equal(state, torch.get_rng_state())


def test_an_extrapolation_says_so():
    model = Known(lambda x: x[:, 0], normal_inputs(1), runs=[[-1.5], [0], [1]])
    with pytest.warns(UserWarning, match="No run came below -5: the nearest of 3 gave -1.5") as got:
        assert analysis.probability(model, below=-5).estimate == pytest.approx(ndtr(-5), rel=0.03)
    assert got[0].filename == __file__


@pytest.mark.parametrize("f", [lambda x: 1 + x[:, 0] ** 2, lambda x: 1 + 0 * x[:, 0]])
def test_the_answer_is_never_zero(f):
    with pytest.warns(UserWarning, match="No run came.*least probability that was searched"):
        estimate, low, high = analysis.probability(Known(f, {"a": (0, 1)}), below=0)
    assert low == 0 < estimate < 1e-3 and (1 - high) ** 100 == pytest.approx(0.05)


@pytest.mark.parametrize(
    "arguments,message",
    [
        ({}, "either `below` or `above`"),
        ({"below": 0, "above": 1}, "either `below` or `above`"),
        ({"below": np.nan}, "one finite number"),
        ({"above": [1, 2]}, "one finite number"),
        ({"below": 0, "level": 95}, "between 0 and 1"),
        ({"below": 0}, "Choose one with `output=`"),
        ({"below": 0, "output": "thrust"}, "lift; drag.*thrust"),
    ],
)
def test_bad_questions(arguments, message):
    model = Known(lambda x: x, normal_inputs(2), outputs=["lift", "drag"])
    with pytest.raises(ValueError, match=message):
        analysis.probability(model, **arguments)
    assert model.evaluations == 0
