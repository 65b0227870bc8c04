"""Curves and fields, by networks that take the outputs' coordinates."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gpsparse
from gpsparse import Inputs, fit_runs
from gpsparse.learned import curves
from gpsparse.learned.curves import CurveFit, summarised_votes
from gpsparse.learned.design import CurveDesigner
from gpsparse.learned.networks import Architecture, Committee, Network

TIMES = np.linspace(0, 1, 60)
X, NEW = np.random.default_rng(0).random((48, 2)), np.random.default_rng(1).random((200, 2))


def pulse(x):
    """A narrow peak that moves. It is exactly 0 at the first time."""
    centre, height = 0.2 + 0.6 * x[:, :1], 1 + x[:, 1:]
    return height * np.exp(-(((TIMES - centre) / 0.05) ** 2)) * (TIMES > 0)


@pytest.fixture(scope="module")
def model():
    y = pulse(X)
    y[3], y[5, 20:40] = np.nan, np.nan
    return fit_runs(X, y, outputs=TIMES)


def test_a_moving_peak_is_accurate_and_its_bars_hold(model):
    assert "60 outputs by networks in their coordinates" in repr(model)
    truth, prediction = pulse(NEW), model.predict(NEW)
    error = np.sqrt(np.mean((prediction.mean.numpy() - truth) ** 2))
    assert error < 0.02 * truth.std()
    assert 1 / 3 < model.errors.square().mean().sqrt() / error < 3
    low, high = prediction.quantile([0.025, 0.975]).numpy()
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert prediction.mean[:, 0].abs().max() < 1e-20 and prediction.stddev[:, 0].max() < 1e-14
    drawn = model.sample_paths(200, seed=0)(NEW).numpy()
    for summary in np.max, np.sum:
        low, high = np.quantile(summary(drawn, -1), [0.025, 0.975], axis=0)
        assert np.mean((low <= summary(truth, -1)) & (summary(truth, -1) <= high)) > 0.85


def test_folds_hold_out_whole_runs(monkeypatch):
    """Curves that have nothing to do with x are predictable only from their own other values."""
    monkeypatch.setattr(curves, "_PILOT_BOUTS", 0)
    y = np.random.default_rng(2).standard_normal((12, 1)) * np.sin(3 * TIMES)
    x, y = np.tile(X[:12], (2, 1)), np.tile(y, (2, 1))
    learner = curves.CurveLearner(4 * x - 2, y, TIMES[:, None], 0)
    assert learner.error_to_beat(4 * x - 2, bouts=2) > 0.7 * y.std()


def test_cross_validation_has_the_gaps_of_the_data(model):
    residuals, variances = model.cross_validation()
    assert torch.equal(residuals.isnan(), model.runs[1].isnan())
    assert (residuals.abs() <= 1.96 * variances.sqrt())[~residuals.isnan()].double().mean() > 0.9


def test_components_are_kept_where_they_are_better():
    y = np.outer(X[:24, 0] ** 2 + X[:24, 1], np.sin(40 * TIMES**2))
    kept, plain = fit_runs(X[:24], y, outputs=TIMES), fit_runs(X[:24], y)
    assert kept.fit.components and torch.equal(kept.predict(NEW).mean, plain.predict(NEW).mean)


@pytest.mark.parametrize("points,places", [(1, 1100), (3, 2), (70, 250)])
def test_tiles_give_the_plain_networks_values_and_gradients(points, places):
    random = np.random.default_rng(0)
    architecture = Architecture.of(9, np.arange(1.0, 16))
    committee = Committee.of([Network(architecture, random) for _ in range(3)])
    committee.weights += random.normal(0, 0.2, committee.weights.shape)
    x = torch.tensor(random.standard_normal((points, 13)), requires_grad=True)
    at = random.standard_normal((places, 2))
    joint = torch.cat([x.repeat_interleave(places, 0), torch.tensor(at).repeat(points, 1)], 1)
    both = summarised_votes(committee, x, at, torch.sin), committee.votes(joint).sin()
    assert_close(both[0].flatten(1), both[1])
    assert_close(*(torch.autograd.grad(each.sum(), x) for each in both))


def test_every_route_gives_the_same_posterior(model):
    x = torch.tensor(NEW[:4] * 1.2, requires_grad=True)
    predictor, prediction, normal = model.predictor(), model.predict(x), model(x)
    assert_close(normal.mean, prediction.mean)
    assert_close(
        normal.covariance_matrix.diagonal(), prediction.variance.flatten(), atol=0, rtol=1e-6
    )
    assert_close(model(x.view(2, 2, 2)).variance.flatten(0, 1), prediction.variance)
    points = x.detach().numpy()
    assert_close(torch.tensor(predictor(points)), prediction.mean)
    assert_close(
        torch.tensor(predictor.variance(points)), prediction.variance, atol=1e-20, rtol=1e-4
    )
    slopes = (
        predictor(points[0] + 1e-6 * np.eye(2)) - predictor(points[0] - 1e-6 * np.eye(2))
    ) / 2e-6
    np.testing.assert_allclose(predictor.gradient(points[0]), slopes.T, atol=1e-5)
    (gradient,) = torch.autograd.grad(prediction.mean.sum(), x, retain_graph=True)
    assert_close(gradient, torch.tensor(predictor.gradient(points).sum(1)))
    assert torch.autograd.grad(prediction.quantile(0.9).sum(), x)[0].isfinite().all()
    assert model.predict(NEW[:0]).variance.shape == (0, 60)
    assert model.predict([3, 0.5]).stddev.max() > 1


def test_paths_have_the_posteriors_covariance_along_the_curve(model):
    x = torch.tensor([[0.5, 0.5], [0.51, 0.5]]).double()
    paths, peak = model.sample_paths(2000, seed=0), [27, 28, 30, 33, 87, 90]
    values, expected = paths(x).flatten(1)[:, peak], model(x).covariance_matrix[peak][:, peak]
    deviations = expected.diagonal().sqrt()
    assert_close(values.std(0), deviations, rtol=0.08, atol=0)
    assert_close(
        values.T.corrcoef(), expected / deviations / deviations[:, None], rtol=0, atol=0.15
    )
    assert values.T.corrcoef()[0, 1] > 0.3
    assert_close(pickle.loads(pickle.dumps(paths))(x[1:]), paths(x)[:, 1:])


def test_only_chosen_outputs_are_computed(model, monkeypatch):
    every, counts = model.predict(NEW).quantile(0.9), []

    def counted(committee, x, places, summary):
        counts.append(len(places))
        return summarised_votes(committee, x, places, summary)

    monkeypatch.setattr(curves, "summarised_votes", counted)
    assert_close(model.predict(NEW, outputs=[30, 7]).quantile(0.9), every[:, [30, 7]])
    assert_close(model.predict(NEW, outputs="1").quantile(0.9), every[:, -1])
    assert counts == [2, 2, 1, 1]


def test_saving_pickling_and_export(model, tmp_path):
    model.save(tmp_path / "model.pt")
    restored = gpsparse.load(tmp_path / "model.pt")
    restored.load_state_dict(model.state_dict())
    for other in restored, pickle.loads(pickle.dumps(model)):
        assert type(other.fit) is CurveFit and repr(other) == repr(model)
        assert torch.equal(other.predict(NEW).quantile(0.9), model.predict(NEW).quantile(0.9))
    predictor = pickle.loads(pickle.dumps(model.predictor()))
    assert np.array_equal(predictor(NEW[0]), model.predictor()(NEW[0]))
    with pytest.raises(NotImplementedError, match="a curve model"):
        model.export(tmp_path / "model.onnx")


def test_noise_on_a_negative_field_is_found_and_left_out_of_its_paths():
    places = np.random.default_rng(3).random((150, 2))

    def front(x):
        return -3 - np.tanh(20 * (places[:, 0] + places[:, 1] * x[:, 1:] / 2 - x[:, :1] - 0.1))

    y = front(X) + np.random.default_rng(4).normal(0, 0.02, (len(X), 150))
    model = fit_runs(X, y, outputs=places)
    assert type(model.fit) is CurveFit
    assert np.median(model.history.noise) == pytest.approx(0.02, rel=0.3)
    assert np.median(abs(model.predict(NEW).mean.numpy() - front(NEW))) < 0.005
    assert model.sample_paths(50, seed=0)(NEW[:20]).std(0).median() < 0.012


def test_a_campaigns_rounds_use_the_coordinates(monkeypatch):
    monkeypatch.setattr(curves, "_PILOT_BOUTS", 1)
    designer = CurveDesigner(Inputs({"a": (0, 1), "b": (0, 1)}), TIMES[:, None])
    x = X[:24]
    first = designer.error(x, pulse(x))
    x = np.vstack([x, designer.next_points(x, pulse(x), 12)])
    assert len(np.unique(x, axis=0)) == 36 and designer.error(x, pulse(x)) < first < 0.1
