"""Campaigns that place their runs for a question."""

import pickle

import numpy as np
import pytest
import torch
from deciding import Known, normal_inputs
from scipy.special import ndtr

from gpsparse import Campaign, Inputs, LearnedGP, analysis, emulate, focus

SQUARE = {"lower": [0, 0], "upper": [1, 1]}


def two_modes(x):
    """It fails at x₀ > 3.5 and at x₁ < -3.5, and crashes in a corner that does not matter."""
    margin = torch.minimum(3.5 - x[:, 0], 3 * (3.5 + x[:, 1]))
    return margin.masked_fill((x[:, 0] < -2) & (x[:, 1] > 2), torch.nan)


@pytest.fixture(scope="module")
def reliability(tmp_path_factory):
    path = tmp_path_factory.mktemp("focus") / "runs.jsonl"
    options = {"inputs": normal_inputs(2), "focus": focus.below(0), "checkpoint": path}
    with pytest.warns(RuntimeWarning, match="runs failed"):
        return emulate(two_modes, max_points=70, progress=False, **options), options


def test_runs_go_to_every_mode_and_give_its_probability(reliability):
    model, _ = reliability
    x, y = (part[model.history.points[0] :] for part in model.runs)
    assert isinstance(model, LearnedGP) and (y.abs() < 0.5).double().mean() > 0.7
    assert min((x[:, 0] > 3).sum(), (x[:, 1] < -3).sum()) >= 5
    estimate, low, high = analysis.probability(model, below=0)
    assert estimate == pytest.approx(2 * ndtr(-3.5), rel=0.05)
    assert low < 2 * ndtr(-3.5) < high < 2 * low


def test_a_checkpoint_goes_on_by_ask_and_tell(reliability):
    model, options = reliability
    with Campaign(max_points=78, **options) as campaign:
        x = campaign.ask()
        assert len(x) == 8 and two_modes(x).abs().median() < 0.3
        assert torch.cdist(x, model.runs[0]).min() > 0


def test_observations_draw_the_runs_and_are_matched_through_a_baseline():
    def f(x):
        return torch.stack([(3 * x[:, 0] * x[:, 1]).exp(), x[:, 0] - x[:, 1] ** 2], 1)

    observed, noise = {"gap": 0.35, "rate": 2.46}, {"rate": 0.02, "gap": 0.01}
    question = pickle.loads(pickle.dumps(focus.matching(observed, noise)))
    options = {"outputs": ["rate", "gap"], "baseline": lambda x: f(x) + x.sin(), "progress": False}
    model = emulate(f, **SQUARE, max_points=24, focus=question, **options)
    assert (model.runs[0][16:] - torch.tensor([0.6, 0.5])).norm(dim=1).median() < 0.1
    nodes = torch.cartesian_prod(*[torch.linspace(0.4, 0.7, 300).double()] * 2)
    misfits = ((f(nodes) - torch.tensor([2.46, 0.35])) / torch.tensor([0.02, 0.01])).square()
    weights = (-misfits.sum(1) / 2).softmax(0)
    mean, deviation = weights @ nodes, nodes.T.cov(aweights=weights).diag().sqrt()
    samples = analysis.calibrate(model, observed, noise).samples
    assert ((samples.mean(0) - mean).abs() < 0.2 * deviation).all()
    assert ((samples.std(0) / deviation - 1).abs() < 0.15).all()


def test_the_scale_and_the_error_are_for_the_region():
    x = np.linspace(0, 1, 40)[:, None]
    y = np.exp(8 * x[:, 0]) + 1e4 * (x[:, 0] - 0.7).clip(min=0) * np.sin(90 * x[:, 0]) ** 2
    region, inputs = np.linspace(0.1, 0.3, 99)[:, None], Inputs({"a": (0, 1)})
    model = LearnedGP.for_region(x, y, inputs, None, region, False)
    prediction = model.predict(region)
    assert model.fit.processes[0].scale.power == 0 and model.errors < 0.1
    assert (abs(prediction.mean.numpy() - np.exp(8 * region[:, 0])) < 0.1).all()
    assert prediction.stddev.max() < 0.2


def test_a_curve_is_fitted_through_a_few_of_its_points():
    def curves(x):
        return np.exp(-(((np.linspace(0, 1, 50) - x) / 0.15) ** 2))

    x = np.r_[np.linspace(0, 1, 15), np.linspace(0.38, 0.47, 15)][:, None]
    y, region = curves(x), np.linspace(0.4, 0.45, 99)[:, None]
    y[0] = np.nan
    model = LearnedGP.for_region(x, y, Inputs({"peak": (0, 1)}), None, region, False)
    prediction = model.predict(region)
    errors = abs(prediction.mean.numpy() - curves(region))
    assert len(model.fit.processes) <= 10 and errors.max() < 0.005
    assert (errors < 2 * prediction.stddev.numpy()).mean() > 0.9


def test_a_region_lies_along_the_likeliest_part_of_the_boundary():
    model = Known(lambda x: x[:, 0], normal_inputs(4))
    x = focus.above(5).region(model, 500, np.random.default_rng(0))
    assert np.median(abs(x[:, 0] - 5)) < 0.3 and 0.8 < x[:, 1:].std() < 1.5


@pytest.mark.parametrize(
    "options,message",
    [
        ({"focus": focus.matching([1, 2, 3], 0.1), "outputs": ["a", "b"]}, "needs 2 values"),
        ({"focus": focus.matching({"c": 1}, 0.1), "outputs": ["a", "b"]}, "got 'c'"),
        ({"focus": focus.matching([1], 0.1, fixed={"mass": 1})}, "mass"),
        ({"focus": focus.below(0, output="c"), "outputs": ["a", "b"]}, "got 'c'"),
        ({"focus": focus.below(0, output="c")}, "the outputs need names"),
        ({"focus": focus.above(0), "outputs": ["a", "b"]}, "`output=`"),
        ({"focus": focus.below(0), "method": "grid"}, "needs the learned model"),
        ({"focus": focus.below}, "needs the result of"),
    ],
)
def test_a_bad_question_costs_no_run(options, message):
    calls = []
    with pytest.raises((ValueError, TypeError), match=message):
        emulate(calls.append, **SQUARE, **options)
    assert not calls


def test_unlabelled_outputs_are_counted_at_the_first_run_which_is_kept(tmp_path):
    calls, options = [], SQUARE | {"checkpoint": tmp_path / "runs.jsonl", "max_points": 40}
    with pytest.raises(ValueError, match="needs 2 values"):
        emulate(lambda x: calls.append(x) or x, **options, focus=focus.matching([1, 2, 3], 0.1))
    with Campaign(**options, focus=focus.matching([1, 2], 0.1)) as campaign:
        assert len(calls) == 1 and len(campaign.ask()) == 19
