"""`fit_runs` on the tables that people have."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from gpsparse import analysis, fit_runs
from gpsparse.learned import training

RANDOM = np.random.default_rng
X, NEW = RANDOM(0).random((200, 2)), RANDOM(1).random((300, 2))


def wave(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2 - 1


def error(model, x, truth):
    return np.sqrt(np.mean((model.predict(x).mean.numpy() - truth) ** 2))


def table(count, seed):
    random = RANDOM(seed)
    x = pd.DataFrame({"pressure": 1e9 + 1e3 * random.random(count), "gravity": 9.81})
    x["blades"], x["viscosity"] = random.integers(2, 7, count), 10 ** random.uniform(-9, -3, count)
    lift = np.sin((x.pressure - 1e9) / 500) * x.blades + np.log10(x.viscosity)
    return x, pd.DataFrame({"lift": 1e-12 * lift, "count": 4, "drag": x.blades**2 - 9})


def test_an_untidy_table():
    (x, y), (new, truth) = table(60, 0), table(100, 1)
    x, y = pd.concat([x, x[:30]]), pd.concat([y, y[:30]])
    y.iloc[5:15, 0] = np.nan
    model = pickle.loads(pickle.dumps(fit_runs(x, y)))
    assert model.inputs.names == tuple(x) and model.outputs.names == tuple(y)
    prediction = model.predict(new[new.columns[::-1]])
    errors = (prediction.mean.numpy() - truth).std()
    assert (errors <= 0.03 * truth.std()).all() and (prediction.mean[:, 1] == 4).all()
    assert model.errors[0] > errors["lift"] / 4, "Repeated rows leaked into the folds."
    assert model.history.noise == [0, 0, 0] and "count: constant" in repr(model)
    assert (analysis.leave_one_out(model).residuals.isnan().numpy() == y.isna()).all(axis=None)
    assert model.predict(new.assign(gravity=1.62)).stddev[:, 0].min() > truth.lift.std()
    point = torch.tensor(new[:1].to_numpy(), requires_grad=True)
    (gradient,) = torch.autograd.grad(model.predict(point).mean[0, 0], point)
    np.testing.assert_allclose(model.predictor().gradient(new[:1])[:, 0], gradient, rtol=1e-5)


def test_errors_name_the_row_and_the_column():
    x, y = table(10, 0)
    for bad_x, bad_y, message in [
        (x.assign(blades=x.blades.mask(x.index == 7)), y, "nan in column 'blades', row 7"),
        (x.assign(note="fine"), y, "text 'fine' in column 'note', row 0"),
        (x, y.assign(lift=["1"] * 9 + ["crashed"]), "'crashed' in column 'lift', row 9"),
        (x, np.r_[np.inf, np.ones(9)], "inf in column 0, row 0"),
        (x, y.assign(drag=np.nan), "'drag' needs values at 4"),
        (x, y[:9], "needs 10 rows"),
        (x, y[::-1], "one order"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_runs(bad_x, bad_y)


def test_noise_is_found_and_smoothed():
    model = fit_runs(X, wave(X) + 0.05 * RANDOM(2).normal(size=200))
    assert model.history.noise == pytest.approx(0.05, rel=0.2)
    assert error(model, NEW, wave(NEW)) < 0.025
    low, high = model.predict(NEW).quantile([0.025, 0.975]).numpy()
    runs = wave(NEW) + 0.05 * RANDOM(3).normal(size=300)
    assert 0.9 < np.mean((low < runs) & (runs < high)) < 0.995
    assert model(NEW).variance.median() < 0.05**2 / 2
    assert_close(model.likelihood(model(NEW[:3])).variance, model.predict(NEW[:3]).variance)


@pytest.mark.parametrize("noise", [1e-7, 0.1])
def test_repeats_measure_the_noise_and_do_not_flatter_the_error(noise):
    def kink(x):
        return abs(x[:, 0] - x[:, 1]) - 0.5

    x = np.repeat(X[:40], 4, axis=0)
    model = fit_runs(x, kink(x) + noise * RANDOM(2).normal(size=160))
    assert model.history.noise == pytest.approx(noise, rel=0.25)
    truth = np.hypot(error(model, NEW, kink(NEW)), noise)
    assert truth / 3 < model.errors.item() < 3 * truth


def test_repeats_that_differ_by_rounding_are_repeats():
    x = np.r_[X[:20], X[:20].astype(np.float32)]
    model = fit_runs(x, wave(x))
    assert model.history.noise == 0 and model.errors > error(model, NEW, wave(NEW)) / 5


def test_a_step_is_not_noise():
    assert fit_runs(X[:100], wave(X[:100]) + (X[:100].sum(1) > 1)).history.noise == 0


def test_more_inputs_than_runs():
    x = RANDOM(0).random((330, 40))
    y = x[:, 3] + 2 * x[:, 20] ** 2
    assert error(fit_runs(x[:30], y[:30]), x[30:], y[30:]) < 0.3 * y.std()


def test_the_seed_alone_decides_the_model():
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    first, other = (fit_runs(X[:20], wave(X[:20]), seed=seed)(NEW).mean for seed in (1, 2))
    try:
        torch.set_num_threads(2)
        again = fit_runs(X[:20], wave(X[:20]), seed=1)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(again(NEW).mean, first) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_many_outputs_go_through_components():
    def field(x):
        return np.outer(wave(x), np.sin(np.arange(300))) + np.outer(x[:, 0], np.arange(300) / 99)

    y = field(X[:40])
    y[3], y[5, :20] = np.nan, np.nan
    model, truth = fit_runs(X[:40], y), field(NEW)
    assert len(model.fit.processes) < 8 and error(model, NEW, truth) < 0.01 * truth.std()
    prediction = model.predict(NEW[:2])
    np.testing.assert_allclose(model.predictor().variance(NEW[:2]), prediction.variance, rtol=1e-3)
    assert_close(model(NEW[:2]).covariance_matrix.diagonal(), prediction.variance.flatten())
    assert_close(
        model.sample_paths(2000, seed=0)(NEW[:2]).std(0), prediction.stddev, rtol=0.1, atol=0
    )


def test_the_networks_see_the_runs_that_the_gp_cannot(monkeypatch):
    monkeypatch.setattr(training, "MOST_CONDITIONED", 30)
    model = fit_runs(X, abs(X[:, 0] - X[:, 1]))
    assert "conditioned on 30 of the runs" in repr(model)
    assert error(model, NEW, abs(NEW[:, 0] - NEW[:, 1])) < 0.002
