"""`baseline=`: a coarse model, and a surrogate of what it misses."""

import pickle

import pytest
import torch
from helpers import close

from gpsparse import Campaign, emulate, fit_runs, load

BOX = {"lower": [0, 0], "upper": [1, 2]}
X = torch.rand(400, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
X[:, 1] *= 2


def coarse(x):
    return torch.sin(9 * x[:, 0] + 2 * x[:, 1])


def fine(x):
    return 1.5 * coarse(x) + x[:, 0] * x[:, 1]


def run(f, budget, **options):
    return emulate(f, **BOX, max_points=budget, progress=False, batch_size=50, **options)


def error(model):
    return float((model.predict(X).mean - fine(X)).norm() / fine(X).norm())


@pytest.fixture(scope="module")
def chained():
    rough = run(coarse, 120)
    return rough, run(fine, 40, baseline=rough)


@pytest.mark.parametrize("method", ["grid", "learned"])
def test_a_function_is_scaled_and_corrected(method, tmp_path):
    model = run(fine, 40, baseline=coarse, method=method)
    close(model.weights, 1.5, rtol=0.01)
    assert error(model) < 0.01 * error(run(fine, 40)) and model.history.errors[-1] < 0.01
    close(model.runs[1], fine(model.runs[0]), atol=1e-14)

    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="needs its baseline"):
        load(tmp_path / "model.pt")
    close(load(tmp_path / "model.pt", baseline=coarse).predict(X).mean, model.predict(X).mean)


def test_the_bars_paths_and_predictor_hold_both_levels(chained):
    (rough, model), x = chained, X[:20].clone().requires_grad_()
    whole, base, rest = (each.predict(x) for each in (model, rough, model.correction))
    close(whole.mean, model.weights * base.mean + rest.mean, atol=1e-14)
    close(whole.variance, model.weights**2 * base.variance + rest.variance, rtol=1e-12)
    close(whole.quantile(0.1), whole.mean - 1.2815515655446 * whole.stddev, atol=1e-10)
    ratios = model.sample_paths(400, seed=0)(X[:20]).std(0) / whole.stddev
    assert 0.8 < ratios.median() < 1.2

    predictor = pickle.loads(pickle.dumps(model.predictor()))
    close(torch.tensor(predictor.variance(X[:20].numpy())), whole.variance, rtol=1e-8)
    close(torch.tensor(predictor(X[0].numpy())), whole.mean[0], rtol=1e-10)
    slopes = torch.autograd.grad(whole.mean.sum(), x)[0]
    close(torch.tensor(predictor.gradient(X[:20].numpy())), slopes, rtol=1e-7)


def test_a_third_level_is_saved_whole(chained, tmp_path):
    def finest(x):
        return fine(x) + 0.1 * x[:, 0]

    model = fit_runs(X[:30], finest(X[:30]), baseline=chained[1])
    assert (model.predict(X).mean - finest(X)).std() < 2 * (chained[1](X).mean - fine(X)).std()
    model.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    close(loaded.predict(X).variance, model.predict(X).variance, rtol=1e-9)
    assert loaded.history == model.history


def test_a_useless_baseline_changes_nothing():
    def unrelated(x):
        return 100 * torch.sin(400 * x[:, 0] * x[:, 1])

    def simple(x):
        return (x[:, 0] - x[:, 1] / 3).exp()

    model = fit_runs(X[:30], simple(X[:30]), baseline=unrelated)
    assert model.weights == 0
    close(model.predict(X).mean, fit_runs(X[:30], simple(X[:30])).predict(X).mean)


def test_inputs_and_outputs_are_matched_by_name():
    def both(x):
        return torch.stack([coarse(x), x[:, 0] ** 2], 1)

    options = {"max_points": 120, "progress": False, "batch_size": 50}
    swapped = {"inputs": {"b": (0, 2), "a": (0, 1)}, "outputs": ["square", "wave"]}
    rough = emulate(lambda x: both(x.flip(1)).flip(1), **swapped, **options)
    named = {"inputs": {"a": (0, 1), "b": (0, 2)}, "outputs": ["wave", "square"]}
    model = emulate(lambda x: 2 * both(x), **named, baseline=rough, **options | {"max_points": 40})
    whole = model.weights * rough.predict(X.flip(1)).mean.flip(1) + model.correction.predict(X).mean
    close(model.weights, [2, 2], rtol=0.02)
    close(model.predict(X, outputs="wave").mean, whole[:, 0], atol=1e-12)
    errors = model.sample_paths(50, seed=0)(X).mean(0) - whole
    assert (errors.abs() <= model.predict(X).stddev + 1e-7).all()


@pytest.mark.parametrize(
    "baseline, message",
    [(3, "needs a surrogate"), (torch.sum, "one row for each"), (lambda x: x[:, 0] / 0, "finite")],
)
def test_a_bad_baseline_costs_no_run(baseline, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Campaign(**BOX, baseline=baseline)
