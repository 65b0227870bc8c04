"""Inputs with distributions, against SciPy's quadrature and dense algebra in normal scores."""

import copy
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import torch
from helpers import close
from scipy import stats

from gpsparse import (
    Campaign,
    KroneckerCombinationLinearOperator,
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    analysis,
    design_for,
    emulate,
    fit,
    refine,
)

INPUTS = {
    "load": stats.gumbel_r(9, 2),
    "gap": (0.1, 0.3),
    "stiffness": stats.lognorm(0.3, scale=2),
    "angle": stats.triang(0.3, -1, 3),
}
LAWS = [stats.uniform(0.1, 0.2) if name == "gap" else law for name, law in INPUTS.items()]
QUIET = {"nu": 4.5, "progress": False}
X = torch.from_numpy(np.stack([law.rvs(500, random_state=j) for j, law in enumerate(LAWS)], 1))


def f(x):
    return x[:, 0] / x[:, 2] + 10 * x[:, 1] + x[:, 3] ** 2


@pytest.fixture(scope="module")
def model():
    return emulate(f, inputs=INPUTS, max_points=120, validation=19, **QUIET)


def matern(left, right, lengthscale):
    r = math.sqrt(5) * np.abs(left - right) / lengthscale
    return (1 + r + r**2 / 3) * np.exp(-r)


def dense_kernel(left, right, lengthscales):
    """The product kernel, in coordinates in which each input's `bounds` are 1 apart."""

    def own(x):
        scores = [stats.norm.ppf(law.cdf(column)) / 10 for law, column in zip(LAWS, x.numpy().T)]
        return np.stack([scores[0], x[:, 1].numpy() / 0.2, scores[2], x[:, 3].numpy() / 3], 1)

    return torch.from_numpy(matern(own(left)[:, None], own(right), lengthscales).prod(-1))


@pytest.mark.parametrize("rule", ["uniform", "leja"])
def test_the_model_is_the_dense_gp_in_normal_scores(rule):
    grid = SparseGrid(level=2, inputs=INPUTS, rule=rule)
    x, relative = grid.points, np.array([0.5, 1, 0.3, 0.8])
    model = SparseGridGP(grid, f(x)).eval()
    kernel = model.covar_module.base_kernel
    kernel.lengthscale = relative * grid.bounds.diff(dim=0).numpy()
    close(kernel(x).to_dense(), dense_kernel(x, x, relative), atol=1e-9)
    close(kernel(X[:9], x).to_dense(), dense_kernel(X[:9], x, relative), atol=1e-9)
    for rows, conditioned in ((x, model), (torch.cat([x, X[9:12]]), None)):
        conditioned = conditioned or model.get_fantasy_model(X[9:12], f(X[9:12]))
        cross = dense_kernel(rows, X[:9], relative)
        weights = torch.linalg.solve(dense_kernel(rows, rows, relative), cross)
        covariance = dense_kernel(X[:9], X[:9], relative) - cross.T @ weights
        close(conditioned(X[:9]).mean, weights.T @ f(rows), rtol=1e-7)
        close(conditioned(X[:9]).variance, covariance.diag(), rtol=1e-6)
        close(conditioned(X[:9]).covariance_matrix, covariance, atol=1e-8)
        close(torch.from_numpy(conditioned.predictor()(X[:9])), weights.T @ f(rows), rtol=1e-7)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(3, 2),
        stats.lognorm(1),
        stats.expon(1, 2),
        stats.weibull_max(3),
        stats.beta(0.5, 0.7, 2, 3),
        stats.beta(2, 5),
        stats.triang(0.31),
        stats.truncnorm(-1, 3, 5, 2),
        stats.truncnorm(-30, 1000),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_the_integral_is_that_of_the_posterior_under_the_law(law):
    grid = SparseGrid(level=4, inputs={"x": law}, rule="leja")
    model = SparseGridGP(grid, torch.from_numpy(np.sin(3 * law.cdf(grid.points)))).eval()
    model.covar_module.base_kernel.lengthscale = 0.3 * grid.bounds.diff(dim=0)
    mean, variance = analysis.integral(model)
    breaks = [0, *sorted([0.31, *law.cdf(grid.points[:, 0])]), 1]
    predict = model.predictor()
    exact = scipy.integrate.tanhsinh(
        lambda u: predict(law.ppf(u.clip(1e-16, 1 - 1e-16)).reshape(-1, 1)).reshape(u.shape),
        breaks[:-1],
        breaks[1:],
        atol=1e-13,
    ).integral.sum()
    assert mean.item() == pytest.approx(exact, rel=1e-9)
    z = torch.linspace(-7, 7, 1001, dtype=torch.float64)
    weights = (-(z**2) / 2).softmax(0)
    covariance = model(law.ppf(stats.norm.cdf(z))).covariance_matrix.detach()
    assert variance.item() == pytest.approx(float(weights @ covariance @ weights), rel=1e-4)


def test_accuracy_estimate_and_error_bars_follow_the_law(model):
    posterior = model(X)
    errors = (posterior.mean - f(X)).abs().detach()
    error = errors.norm() / f(X).norm()
    assert error < 1e-3 and 0.2 < model.history.errors[-1] / error < 20
    assert (errors <= 1.96 * posterior.stddev).double().mean() > 0.85
    for law, column in zip(LAWS, np.array(model.history.validation_points).T):
        assert sorted((19 * law.cdf(column)).astype(int)) == list(range(19))


def test_moments_and_indices_match_their_closed_forms(model):
    load, gap, stiffness, angle = LAWS
    inverse = stats.lognorm(0.3, scale=0.5)
    parts = [
        load.var() * inverse.mean() ** 2,
        100 * gap.var(),
        inverse.var() * load.mean() ** 2,
        angle.moment(4) - angle.moment(2) ** 2,
    ]
    joint = load.var() * inverse.var()
    first, whole = torch.tensor(parts), sum(parts) + joint
    mean, variance = analysis.integral(model)
    exact = load.mean() * inverse.mean() + 2 + angle.moment(2)
    assert abs(mean - exact) < min(1e-3, 4 * variance.sqrt())
    indices = analysis.sobol_indices(model)
    close(indices.first_order, first / whole, atol=5e-4)
    close(indices.total, (first + torch.tensor([joint, 0, joint, 0])) / whole, atol=5e-4)
    assert analysis.second_order_indices(model)[0, 2] == pytest.approx(joint / whole, abs=5e-4)
    low, high = analysis.sobol_intervals(model)
    assert ((low.total <= indices.total) & (indices.total <= high.total)).all()
    values = torch.from_numpy(stiffness.ppf([0.1, 0.7]))
    effect = analysis.main_effect(model, "stiffness", values).mean
    close(effect, load.mean() / values + 2 + angle.moment(2), atol=2e-3)


def test_derivatives_are_in_the_inputs_own_units(model):
    x, predictor = X[:3].clone().requires_grad_(), model.predictor()
    (gradient,) = torch.autograd.grad(model(x).mean.sum(), x)
    close(torch.from_numpy(predictor.gradient(X[:3].numpy())), gradient, rtol=1e-9)
    close(gradient, torch.autograd.grad(f(x).sum(), x)[0], rtol=0.02, atol=2e-3)
    for function in (lambda x: model(x).mean, model.sample_paths(2, seed=0)):
        assert torch.autograd.gradcheck(function, x[:1])
    assert torch.autograd.gradgradcheck(lambda x: model(x).mean, x[:1])
    value = model(x).mean
    with pytest.raises(NotImplementedError, match="third derivatives"):
        for _ in range(3):
            (value,) = torch.autograd.grad(value.sum(), x, create_graph=True)


def test_a_log_uniform_input_works_in_its_logarithm():
    inputs = {"rate": stats.loguniform(1e-8, 10, loc=0, scale=2), "gap": (0, 1)}
    model = emulate(
        lambda x: x[:, 0].log().square() + x[:, 1], inputs=inputs, max_points=50, **QUIET
    )
    low, high = math.log(2e-8), math.log(20)
    close(analysis.integral(model).mean, (high**3 - low**3) / (3 * (high - low)) + 0.5, rtol=1e-6)
    x = torch.tensor([[1e-7, 0.3], [0.01, 0.5], [15, 0.9]], dtype=torch.float64)
    rate, p = x[:, 0], pickle.loads(pickle.dumps(model.predictor()))
    close(torch.from_numpy(p(x)), rate.log() ** 2 + x[:, 1], rtol=1e-4)
    close(torch.from_numpy(p.gradient(x))[:, 0], 2 * rate.log() / rate, rtol=1e-3)
    curvature = torch.autograd.functional.hessian(lambda x: model(x).mean.sum(), x[1:2])
    close(curvature[0, 0, 0, 0], 2e4 * (1 - math.log(0.01)), rtol=1e-3)
    shuffled = SparseGridKernel(model.grid)(model.grid.points.flip(0)).evaluate_kernel()
    assert isinstance(shuffled, KroneckerCombinationLinearOperator)


@pytest.mark.parametrize("law", [stats.pareto(3), stats.gamma(0.5, loc=10.123456749)])
def test_nodes_that_crowd_against_an_end_survive_eight_digits(law):
    def g(x):
        return np.log(2 + x[:, 0] - law.support()[0]) * (1 + x[:, 1])

    campaign = Campaign(inputs={"size": law, "gap": (0, 1)}, max_points=100, nu=4.5, validation=0)
    for _ in range(12):
        if len(x := campaign.ask().flip(0).numpy()):
            text = np.char.mod("%.8g", x).astype(float)
            campaign.tell(text, g(x))
            campaign.tell(text, g(x))
    points = campaign.model.grid.points.numpy()
    assert len(points) == 100 and np.diff(np.unique(points[:, 0])).min() < 1e-7 * points[0, 0]
    close(campaign.model.train_targets, g(points), atol=1e-6)


def test_paths_have_the_models_spread(model):
    paths = model.sample_paths(400, seed=0)
    ratio = paths(X).std(0) / model(X).stddev
    assert 0.85 < ratio.median() < 1.15
    close(paths(model.grid.points)[0], model.train_targets, atol=1e-7)


def test_names_reach_tables_plots_and_data_frames(model):
    from matplotlib.figure import Figure

    from gpsparse import plot

    result = fit(copy.deepcopy(model))
    assert model.grid.names == result.names == tuple(INPUTS) and "stiffness" in repr(result)
    for grid in (result.next_grid(max_points=30), result.optimal_grid(max_points=30)):
        assert grid.layout.inputs.state() == refine(model, 110).layout.inputs.state()
    ax = plot.slice(model, "load", ax=Figure().subplots())
    assert ax.get_xlabel() == "load"
    assert ax.lines[0].get_xdata()[-1] == pytest.approx(LAWS[0].ppf(0.9995))
    table = pd.DataFrame(X[:4].numpy(), columns=list(INPUTS))
    shuffled = table.iloc[:, ::-1].assign(note="a")
    assert model(shuffled).mean.equal(model(X[:4]).mean)
    assert model.predictor()(shuffled.iloc[0]) == model.predictor()(X[0])
    with pytest.raises(ValueError, match="none called 'gap'"):
        model(table.iloc[:, ::-1].rename(columns={"gap": "width"}))
    lines = [
        plot.slice(model, "load", through=point, ax=Figure().subplots()).lines[0].get_ydata()
        for point in (X[0], table.iloc[0, ::-1])
    ]
    assert np.array_equal(*lines)
    lengthscales = pd.Series([1e3, 0.1, 1e3, 1e3], list(INPUTS))[::-1]
    assert design_for(lengthscales, inputs=INPUTS, max_points=20).levels.amax(0).argmax() == 1
    assert analysis.scan_penalties(model, ["gap", 0], [0]).axes == (1, 0)


def test_storage_holds_the_distributions_as_data(model, tmp_path):
    model.save(tmp_path / "model.pt")
    stored = torch.load(tmp_path / "model.pt", weights_only=True)
    assert stored["version"] == 2 and b"scipy" not in pickle.dumps(model)
    for other in (SparseGridGP.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert other.grid.inputs["load"].mean() == LAWS[0].mean()
        close(other(X).mean, model(X).mean, rtol=1e-12)
        close(analysis.integral(other).mean, analysis.integral(model).mean, rtol=1e-12)
    predictor = model.predictor()
    assert b"scipy" not in pickle.dumps(predictor)
    assert pickle.loads(pickle.dumps(predictor))(X[0]) == predictor(X[0])
    stored["grid"]["inputs"][0]["family"] = "describe"
    torch.save(stored, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="continuous family"):
        SparseGridGP.load(tmp_path / "model.pt")


def test_checkpoints_know_their_distributions(tmp_path):
    path, options = tmp_path / "runs.jsonl", {"max_points": 9, "nu": 2.5}
    wide = INPUTS | {"stiffness": stats.lognorm(4), "angle": stats.truncnorm(0, math.inf)}
    with Campaign(inputs=wide, checkpoint=path, **options) as campaign:
        x = campaign.ask()
        rounded = pd.DataFrame(x.numpy(), columns=list(wide)).map(lambda v: float(f"{v:.8g}"))
        with pytest.raises(ValueError, match="'stiffness' needs values within its support"):
            campaign.tell(rounded.assign(stiffness=-1), x[:, 0])
        with pytest.raises(ValueError, match="not asked for"):
            campaign.tell(rounded.assign(stiffness=1.001 * rounded.stiffness), x[:, 0])
        campaign.tell(rounded.iloc[:, ::-1], x[:, 0])
    respelled = wide | {"load": stats.gumbel_r(scale=2.0, loc=9)}
    model = emulate(pytest.fail, inputs=respelled, checkpoint=path, progress=False, **options)
    assert model.train_targets.equal(x[:, 0])
    contents = path.read_text()
    assert json.loads(contents.splitlines()[0])["version"] == 2
    for other, message in [
        ({"inputs": wide | {"load": stats.gumbel_r(9, 2.1)}}, "another problem.*load"),
        ({"inputs": wide | {"load": stats.norm(9, 2)}}, "another problem.*load"),
        ({"inputs": dict(reversed(wide.items()))}, "another problem"),
        ({"inputs": wide | {"more": (0, 1)}}, "another problem.*more"),
        (dict(zip(("lower", "upper"), model.grid.bounds)), "another problem"),
    ]:
        with pytest.raises(ValueError, match=message):
            Campaign(checkpoint=path, **other, **options)
    assert path.read_text() == contents


def test_pairs_are_a_box_with_names():
    named = SparseGrid(2, 3, inputs={"a": (0, 2), "b": stats.uniform(1, 4)})
    assert named.points.equal(SparseGrid(2, 3, lower=[0, 1], upper=[2, 5]).points)
    assert design_for([9, 1, 9, 1], max_points=20, inputs=INPUTS).names == tuple(INPUTS)


def test_stored_designs_keep_their_nodes():
    grid = SparseGrid(level=3, inputs={"z": stats.norm(), "b": stats.beta(2, 5)}, rule="leja")
    assert [nodes.tolist() for nodes in grid.layout.nodes] == [
        [0.0126, -0.1323, 0.1776, -0.2605],
        [-0.2136, 0.0557, -0.4201, 0.2612],
    ]


class Own(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.poisson(3), "discrete"),
        (stats.norm, "frozen"),
        (stats.norm(0, -1), "valid parameters"),
        (stats.norm(0, 0), "valid parameters"),
        (stats.norm(math.nan), "valid parameters"),
        (stats.gamma(-1), "valid parameters"),
        (stats.norm([0, 1]), "one number"),
        (stats.uniform(0, -1), "lower < upper"),
        (stats.gamma(0.1, loc=1), "float64"),
        (stats.multivariate_normal([0, 0]), "univariate"),
        (stats.Normal(), "frozen"),
        (Own(a=0, b=1, name="norm")(), "stored as data"),
        ((1, 0), "lower < upper"),
        ((0, math.inf), "finite"),
        ((0, 1, 2), "pair"),
        ("normal", "pair"),
    ],
)
def test_a_bad_distribution_is_named_before_any_run(given, message, tmp_path):
    with pytest.raises(ValueError, match=f"'wind' needs .*{message}"):
        emulate(pytest.fail, inputs=INPUTS | {"wind": given}, checkpoint=tmp_path / "runs")
    assert not list(tmp_path.iterdir())


def test_other_bad_arguments(model):
    for call, message in [
        (lambda: emulate(f, 0, 1, inputs=INPUTS), "place of `lower`.*load"),
        (lambda: SparseGrid(4, 1, lower=-0.5, inputs=INPUTS), "place of `lower`"),
        (lambda: SparseGrid(3, 1, inputs=INPUTS), "3 entries"),
        (lambda: Campaign(inputs=LAWS), "mapping"),
        (lambda: Campaign(inputs={}), "mapping"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="`inputs`"):
        emulate(f)
    predictor = model.predictor()
    for name, point in {"stiffness": [9, 0.2, -1, 0], "gap": [9, 0.4, 2, 0]}.items():
        for call in (lambda x: model(x).mean, predictor, predictor.variance, predictor.gradient):
            with pytest.raises(ValueError, match=f"'{name}' needs values within its support"):
                call(point)
    edge = torch.tensor([[1e3, 0.3, 0, 2], [-1e3, 0.1, 1e9, -1]])
    assert model(edge).mean.isfinite().all() and np.isfinite(predictor.gradient(edge)).all()


def test_an_angle_is_read_modulo_a_turn():
    direction = stats.vonmises(4, loc=2.5)
    grid = SparseGrid(level=14, inputs={"direction": direction}, rule="leja")
    model = SparseGridGP(grid, grid.points[:, 0].cos()).eval()
    model.covar_module.base_kernel.lengthscale = grid.bounds.diff(dim=0) / 2
    x = direction.rvs((500, 1), random_state=0)  # SciPy wraps these into [-π, π].
    assert (x < 0).sum() > 20
    for mean in (model.predictor()(x), model.predict(x).mean.numpy()):
        assert np.abs(mean - np.cos(x[:, 0])).max() < 0.02


@pytest.mark.parametrize("axis", range(4))
def test_a_nan_never_gives_a_number(model, axis):
    x, predictor = X[:2].clone(), model.predictor()
    x[1, axis] = math.nan
    calls = [lambda x: model(x).mean, lambda x: model.predict(x).variance, predictor]
    for call in [*calls, predictor.variance, predictor.gradient, model.sample_paths(1, seed=0)]:
        with pytest.raises(ValueError, match=r"nan|finite"):
            call(x)
