"""Simulators whose outputs are not clean, and clean ones that could pass for them."""

import math

import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood
from helpers import close, coverage
from simulators import BOREHOLE, WING_WEIGHT, Simulator

from gpsparse import NoiselessLikelihood, SparseGrid, SparseGridGP, emulate, fit
from gpsparse.emulation import planner
from gpsparse.fitting import refinement
from gpsparse.fitting.robust import RobustLikelihood


def on_cube(function, dim):
    return Simulator.on(function, **{f"x{axis}": (0, 1) for axis in range(dim)})


def hashed(x):
    """Deterministic, uniform, and of unit variance."""
    return ((43758.5453 * torch.sin(1e3 * x.abs().log1p().sum(1))) % 1 - 0.5) * 12**0.5


def emulated(simulator, function, runs):
    return emulate(function, **simulator.box, max_points=runs, batch_size=runs, progress=False)


WAVE = on_cube(lambda x: torch.sin(3 * x[:, 0] + x[:, 1]) * x[:, 2].exp(), 3)


@pytest.mark.parametrize(("runs", "most"), [(500, 4), (2000, 2.5)])
def test_jitter_is_found_reported_and_smoothed(runs, most):
    jitter, x = 0.045, BOREHOLE.sample(500)  # A thousandth of the spread.
    with pytest.warns(RuntimeWarning, match="noise of standard deviation about 0.0[3-5]"):
        model = emulated(BOREHOLE, lambda x: BOREHOLE.function(x) + jitter * hashed(x), runs)
    assert isinstance(model.likelihood, GaussianLikelihood)
    assert model.history.noise == pytest.approx(jitter, rel=0.25)
    assert 1 - 1e-9 < model.likelihood.noise.sqrt() / model.history.noise < 2
    assert (model(x).mean - BOREHOLE.function(x)).square().mean().sqrt() < most * jitter
    assert coverage(model, BOREHOLE.function, x) > 0.85


def test_float32_outputs_count_as_noise_once_the_design_resolves_them():
    with pytest.warns(RuntimeWarning, match="has noise"):
        model = emulated(WAVE, lambda x: WAVE.function(x).float(), 1000)
    assert 1e-8 < model.history.noise < 1e-7 and WAVE.error(model) < 1e-7


def test_each_output_has_its_own_noise_also_with_failed_runs(tmp_path):
    def outputs(x):
        y = WAVE.function(x)
        y[(x[:, 0] > 0.9) & (x[:, 1] > 0.9)] = math.nan
        return torch.stack([y + 1e-3 * hashed(x), y**2, 0 * y, 50 * y + hashed(2 * x)], 1)

    with pytest.warns(RuntimeWarning) as caught:
        model = emulated(WAVE, outputs, 300)
    assert any("noise in 2 of its 4 outputs" in str(warning.message) for warning in caught)
    assert model.history.noise == pytest.approx([1e-3, 0, 0, 1], rel=0.3)
    worked, x = model.train_targets[:, 0].isfinite(), 0.9 * WAVE.sample(200)
    close(model(model.grid.points).mean[worked, 1:3], model.train_targets[worked, 1:3], atol=1e-9)
    close(model(x).mean[:, 0], WAVE.function(x), atol=5e-3)
    model.save(tmp_path / "model.pt")
    loaded = SparseGridGP.load(tmp_path / "model.pt")
    close(loaded(x).mean, model(x).mean, atol=1e-12)
    assert loaded.history.noise == model.history.noise


def test_a_clean_output_that_ignores_an_input_does_not_smooth_it_out_of_a_noisy_one():
    def outputs(x):
        return torch.stack([WAVE.function(x) + 1e-3 * hashed(x), x[:, 0].exp() + x[:, 2]], 1)

    with pytest.warns(RuntimeWarning, match="noise in 1 of its 2 outputs"):
        model = emulated(WAVE, outputs, 250)
    x = WAVE.sample(500)
    errors = (model(x).mean[:, 0] - WAVE.function(x)).abs()
    assert errors.square().mean().sqrt() < 2e-3
    assert (errors < 1.96 * model(x).stddev[:, 0]).double().mean() > 0.85


def test_a_noisy_campaign_resumes_to_the_same_model_which_can_be_refitted(tmp_path):
    def campaign():
        with pytest.warns(RuntimeWarning, match="has noise"):
            return emulate(
                lambda x: WAVE.function(x) + 1e-2 * hashed(x),
                **WAVE.box,
                max_points=200,
                checkpoint=tmp_path / "runs.jsonl",
                progress=False,
            )

    model, again, x = campaign(), campaign(), WAVE.sample(50)
    assert torch.equal(model(x).mean, again(x).mean) and model.history == again.history
    fit(model)
    close(model.likelihood.noise.sqrt(), [1e-2], rtol=0.2)


CLEAN = {
    "smooth": WING_WEIGHT,
    "many interactions": on_cube(lambda x: 1 / (0.3 + 2.7 * x).mean(1) + (0.3 + x).prod(1), 8),
    "kinks": on_cube(lambda x: (x - 0.3).abs().sum(1).exp(), 3),
    "oblique kink": on_cube(lambda x: x.amax(1), 5),
    "step": on_cube(lambda x: (x[:, 0] + x[:, 1] > 0.9) + x[:, 2], 3),
    "cone": on_cube(lambda x: (x - 0.4).norm(dim=1), 4),
    "resolved to rounding": on_cube(lambda x: 100 + x[:, 0] * x[:, 1].exp(), 2),
    "slow to converge": on_cube(
        lambda x: (w := (0.05 + x[:, :3]).prod(1).sqrt()) * (x[:, 3] / w).tanh(), 4
    ),
    "fine ripple": on_cube(lambda x: (400 * x - 200).cos().mean(1).exp() + 9 * x.sum(1), 4),
    "one input": on_cube(lambda x: (x[:, 0] - 0.37).abs().sqrt(), 1),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_simulators_are_interpolated(name):
    simulator = CLEAN[name]
    model = emulated(simulator, simulator.function, 150 if name == "one input" else 400)
    assert isinstance(model.likelihood, NoiselessLikelihood) and model.history.noise == 0
    close(model(model.grid.points).mean, model.train_targets, atol=1e-9)


def test_a_polynomial_shows_the_noise_on_a_line_and_none_of_an_analytic_function():
    grid = SparseGrid(1, 24, rule="leja")
    clean, noise = (3 * grid.points).cos(), 1e-6 * torch.randn(len(grid), 400, dtype=torch.float64)
    values = torch.cat([clean, clean + noise], 1).index_fill(0, torch.tensor(9), math.nan)
    likelihood = RobustLikelihood(grid.layout, values, torch.zeros(401))
    scatter = likelihood.scatter_about_polynomial(0, torch.arange(len(grid)))
    assert scatter[0] < 1e-13
    close(scatter[1:].square().mean().sqrt(), 1e-6, rtol=0.05)


def fails_in_a_corner(x):
    return WAVE.function(x).masked_fill(x[:, 0] + x[:, 1] > 1.42, math.nan)


def test_the_design_keeps_away_from_a_failing_corner_once_failures_are_dear(monkeypatch):
    x = WAVE.sample(500)
    x, counts = x[fails_in_a_corner(x).isfinite()], []
    for affordable, most in ((1000, 1e-6), (30, 1e-4)):
        monkeypatch.setattr(refinement, "_AFFORDABLE_FAILURES", affordable)
        with pytest.warns(RuntimeWarning, match="runs failed"):
            model = emulated(WAVE, fails_in_a_corner, 550)
        error = (model(x).mean - WAVE.function(x)).norm() / WAVE.function(x).norm()
        assert error < most and model.history.errors[-1] < 10 * most
        assert model.history.points[-1] == 550
        counts.append(len(model.history.failures))
    assert counts[1] < 0.7 * counts[0]


def test_failed_runs_that_bar_every_way_do_not_stall_the_design(monkeypatch):
    monkeypatch.setattr(refinement, "_AFFORDABLE_FAILURES", 1)
    grid = SparseGrid(3, 4, rule="leja")
    y = (
        grid.points.sum(1)
        .cos()
        .masked_fill(grid.points[:, 0] != grid.points[1:, 0].min(), math.nan)
    )
    assert len(refinement.refine(SparseGridGP(grid, y, missing="ignore"), 200)) == 200


@pytest.mark.parametrize("limit", [("MAX_MISSING", 30), ("MAX_DENSE_ENTRIES", 8000)])
def test_a_campaign_stops_before_its_failed_runs_are_too_many(limit, monkeypatch):
    monkeypatch.setattr(planner, *limit)
    with pytest.warns(RuntimeWarning) as caught:
        model = emulated(WAVE, fails_in_a_corner, 1000)
    assert any("The design stopped at" in str(warning.message) for warning in caught)
    count = model.train_targets.isnan().sum() * (1 if limit[1] == 30 else len(model.grid))
    assert 2 / 3 * limit[1] < count <= limit[1]
