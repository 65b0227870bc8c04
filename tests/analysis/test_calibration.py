"""Posteriors of the inputs, against closed forms and quadrature."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from deciding import Known, normal_inputs
from scipy import stats
from scipy.special import softmax

from gpsparse import Categorical, Inputs, analysis, plot
from gpsparse.analysis import calibrate

A = np.array([[1, 0.5, 0], [1, -1, 0.3], [0.2, 1, 1], [2, 0, -1]])
OBSERVED = A @ [0.5, -0.3, 0.8] + [0.05, -0.1, 0, 0.08]
NAMES = ["lift", "drag", "moment", "heat"]
COVARIANCE = 0.01 * (0.3 * np.eye(4) + 0.7)


def linear(error=None, **inputs):
    return Known(lambda x: x @ A.T, normal_inputs(3, **inputs), error, outputs=NAMES)


def conditional(matrix, values, noise, prior=None):
    """The mean and covariance of normal x, given that matrix @ x + noise has these values."""
    prior = np.eye(3) if prior is None else prior
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + noise)
    return gain @ values, prior - gain @ matrix @ prior


def assert_follows(samples, mean, covariance, tolerance=0.12):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (np.asarray(samples) - mean).T)
    assert abs(white.mean(1)).max() < tolerance
    assert abs(np.cov(white) - np.eye(len(mean))).max() < tolerance


def test_a_covariance():
    result = calibrate(linear(), OBSERVED, COVARIANCE)
    assert_follows(result.samples, *conditional(A, OBSERVED, COVARIANCE))
    assert result.converged and result.p_value > 0.01 and result.surrogate_error == 0
    assert result.samples.shape == (2000, 3) and result.noise is None


def test_some_outputs_by_name_or_by_gaps():
    named = calibrate(linear(), pd.Series({"heat": 0.3, "lift": 0.4}), {"lift": 0.001, "heat": 0.2})
    gaps = calibrate(linear(), [0.4, np.nan, np.nan, 0.3], [0.001, np.nan, 1, 0.2])
    for result in (named, gaps):
        assert_follows(result.samples, *conditional(A[[0, 3]], [0.4, 0.3], np.diag([1e-6, 0.04])))


def test_the_surrogates_error_counts_with_its_correlation():
    error = np.full((4, 1), 0.3)
    result = calibrate(linear(error), OBSERVED, 0.1)
    assert_follows(result.samples, *conditional(A, OBSERVED, 0.01 * np.eye(4) + error @ error.T))
    assert result.surrogate_error == pytest.approx(3)


def test_a_fixed_input_moves_those_correlated_with_it():
    prior = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]])
    result = calibrate(linear(correlation=prior), {"moment": 1}, 0.5, fixed={"x1": 1.5})
    rows = np.array([A[2], [0, 1, 0]])
    mean, covariance = conditional(rows, [1, 1.5], np.diag([0.25, 0]), prior)
    assert (result.samples[:, 1] == 1.5).all()
    assert_follows(result.samples[:, ::2], mean[::2], covariance[::2, ::2])


def test_the_particles_keep_up_with_data_far_out_in_many_inputs():
    result = calibrate(Known(lambda x: x, normal_inputs(10)), [3.03] * 10, 0.1)
    assert_follows(result.samples, np.full(10, 3), np.eye(10) / 101)


def test_separate_modes_get_their_weights():
    model = Known(lambda x: x**2, {"a": stats.norm(0.5, 1), "b": (-2, 2)})
    positive = calibrate(model, [1, 1], 0.005).samples.numpy() > 0
    share = softmax([-(1.5**2) / 2, -(0.5**2) / 2])
    assert np.bincount(positive @ [2, 1]) / 2000 == pytest.approx(share.repeat(2) / 2, abs=0.04)


def test_a_choice_is_inferred_or_fixed():
    inputs = Inputs({"metal": Categorical(["al", "steel"], [0.8, 0.2]), "span": stats.norm()})
    model = Known(lambda x: 2 * x[:, 0] + x[:, 1], inputs)
    odds = 0.25 * np.exp((1.8**2 - 0.2**2) / 2 / 1.25)
    result = calibrate(model, 1.8, 0.5)
    assert result.samples[:, 0].mean() == pytest.approx(odds / (1 + odds), abs=0.04)
    assert "steel 4" in repr(result)
    assert [text.get_text() for text in plot.posterior(result)[1, 0].get_xticklabels()][
        1
    ] == "steel"
    assert (calibrate(model, 1.8, 0.5, fixed={"metal": "steel"}).samples[:, 0] == 1).all()
    plt.close("all")


@pytest.fixture(scope="module")
def decay():
    times = np.linspace(0, 3, 15)
    model = Known(lambda x: np.exp(-x * times), {"rate": (0.1, 5)}, outputs=list(times))
    observed = np.exp(-times) + 0.003 * np.random.default_rng(0).standard_normal((2, 15))
    observed[0, :3] = np.nan
    return model, observed, calibrate(model, observed)


def test_an_unknown_noise_level_from_repeats_with_gaps(decay):
    model, observed, result = decay
    rate, log_noise = np.meshgrid(np.linspace(0.98, 1.02, 200), np.linspace(-7.5, -4, 200))
    squares = np.nansum((model.f(rate[..., None, None]) - observed) ** 2, (-2, -1))
    weights = softmax(-27 * log_noise - squares / 2 / np.exp(2 * log_noise)).ravel()
    nodes = np.stack([rate.ravel(), log_noise.ravel()])
    draws = np.c_[result.samples, result.noise.log()]
    assert_follows(draws, nodes @ weights, np.cov(nodes, aweights=weights))


def test_the_plots_show_the_draws_and_the_data(decay):
    model, observed, result = decay
    panels = plot.posterior(result)
    assert (panels[1, 0].get_xlabel(), panels[1, 0].get_ylabel()) == ("rate", "noise")
    assert np.array_equal(panels[1, 0].lines[0].get_ydata(), result.noise)
    curve, data = plot.fitted(model, result).lines
    assert curve.get_ydata() == pytest.approx(np.exp(-curve.get_xdata()), abs=0.003)
    assert np.array_equal(data.get_ydata(), observed[~np.isnan(observed)])
    named = plot.fitted(linear(), calibrate(linear(), {"drag": 1}, 1.0))
    assert [text.get_text() for text in named.get_xticklabels()] == NAMES
    plt.close("all")


@pytest.mark.parametrize(
    "given,observed,noise,message",
    [
        ((0, 1), [0.2, 0.8], 0.01, "No input explains the data: noise of this level"),
        ((0, 1), [7, 8], None, "No input explains the data: the inferred noise"),
        (stats.norm(), [7, 7], 0.1, "No plausible input explains the data: 'a'"),
        ((0, 1), [0.5, np.nan], None, "hardly determined by 1 values"),
    ],
)
def test_data_that_cannot_be_explained(given, observed, noise, message):
    with pytest.warns(UserWarning) as caught:
        calibrate(Known(lambda x: x.repeat(2, 1), {"a": given}), observed, noise)
    assert message in str(caught[0].message) and caught[0].filename == __file__


def test_a_sampler_that_is_stuck_says_so(monkeypatch):
    monkeypatch.setattr(analysis.calibration, "_MOST_MOVES", 1)
    monkeypatch.setattr(analysis.calibration, "_MOST_FINAL_MOVES", 10)
    with pytest.warns(UserWarning, match="has not converged"):
        assert not calibrate(Known(lambda x: (x**2).sum(1), normal_inputs(4)), 4, 1e-3).converged


@pytest.mark.parametrize(
    "observed,noise,fixed,message",
    [
        ([1, 2, 3], 0.1, None, "needs 4 values.*got 3"),
        ([np.nan] * 4, 0.1, None, "needs a finite value"),
        ({"thrust": 1}, 0.1, None, "lift; drag.*thrust"),
        (OBSERVED, -0.1, None, "positive standard deviations; got -0.1"),
        (OBSERVED, [0.1, 0.1], None, "got shape"),
        (OBSERVED, np.ones((4, 4)), None, "positive definite"),
        ({"lift": 1, "drag": 2}, {"lift": 0.1}, None, "lacks 'drag'"),
        (OBSERVED, 0.1, {"x9": 1}, "x9"),
        (OBSERVED, 0.1, {0: np.nan}, "finite"),
        (OBSERVED, 0.1, {0: 1, 1: 1, 2: 1}, "leave an input"),
    ],
)
def test_bad_questions(observed, noise, fixed, message):
    model = linear()
    with pytest.raises(ValueError, match=message):
        calibrate(model, observed, noise, fixed=fixed)
    assert model.evaluations == 0
