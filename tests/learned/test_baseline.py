"""`baseline=`: a coarse model, and a surrogate of what it misses."""

import pickle

import pytest
import torch
from helpers import close

from gpsparse import Campaign, Inputs, emulate, fit_runs, load
from gpsparse.learned.baseline import Differences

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


def shares(x):
    """Two outputs of a coarse model, and a fine one: off by a share, and by an amount."""
    base = torch.stack([-(coarse(x) + x[:, 1]).exp(), coarse(x) + 3], 1)
    return base, torch.stack([base[:, 0] * (1 + x[:, 0] / 4), base[:, 1] + x[:, 0]], 1)


def test_an_output_that_is_off_by_a_share_is_multiplied(tmp_path):
    rough = run(lambda x: shares(x)[0], 100, nu=2.5)
    model = run(lambda x: shares(x)[1], 36, baseline=rough, nu=2.5)
    assert model.multiplied.tolist() == [True, False] and "product for 'y0'" in repr(model)
    x = X[:20].clone().requires_grad_()
    whole, base, rest = (each.predict(x) for each in (model, rough, model.correction))
    b, r = base.mean[:, 0], rest.mean[:, 0]
    close(whole.mean, torch.stack([b * r, base.mean[:, 1] + rest.mean[:, 1]], 1), rtol=1e-13)
    variance = b**2 * rest.variance[:, 0] + r**2 * base.variance[:, 0]
    close(model.predict(x, outputs=0).variance, variance, rtol=1e-12)
    close(whole.quantile(0.1), whole.mean - 1.2815515655446 * whole.stddev, atol=1e-10)
    ratios = model.sample_paths(200, seed=0)(X[:20]).std(0) / whole.stddev
    assert ((ratios.median(0).values - 1).abs() < 0.25).all()

    predictor, points = model.predictor(), X[:20].numpy()
    close(torch.tensor(predictor(points[0])), whole.mean[0], rtol=1e-10)
    close(torch.tensor(predictor.variance(points)), whole.variance, rtol=1e-6)
    slopes = torch.autograd.grad(whole.mean[:, 0].sum(), x)[0]
    close(torch.tensor(predictor.gradient(points))[:, 0], slopes, rtol=1e-7)
    at_runs = rough.predict(model.runs[0]).mean[:, 0]
    residuals = (each.cross_validation()[0][:, 0] for each in (model, model.correction))
    close(next(residuals), at_runs * next(residuals), rtol=1e-9)
    model.save(tmp_path / "model.pt")
    close(load(tmp_path / "model.pt").predict(X).mean, model.predict(X).mean, rtol=1e-10)


def test_a_product_gives_its_noise_in_the_outputs_units():
    def base(x):
        return 1000 * shares(x)[0][:, 0]

    scatter = 0.01 * torch.randn(80, generator=torch.Generator().manual_seed(1)).double()
    model = fit_runs(X[:80], base(X[:80]) * (1 + X[:80, 0] / 4 + scatter), baseline=base)
    noise = (base(X[:80]) * scatter).square().mean().sqrt()
    assert model.multiplied and 0.6 < model.history.noise / noise < 1.6


def test_a_baseline_that_reaches_zero_is_no_longer_divided_by():
    x = X[:21].numpy().copy()
    x[-1, 0] = 0
    differences = Differences(
        lambda x: x[:, 0] * (2 + coarse(x)), Inputs({"a": (0, 1), "b": (0, 2)})
    )
    y = differences.values(x, None) * (1 + x[:, 1:])
    close(torch.tensor(differences(x[:20], y[:20], None)), 1 + x[:20, 1:], rtol=1e-12)
    assert torch.tensor(differences(x, y, None)).isfinite().all()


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

    # A baseline of 120 runs is 7% off, and whether its weight is worth scaling is then a near tie.
    options = {"max_points": 400, "progress": False, "batch_size": 50}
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
