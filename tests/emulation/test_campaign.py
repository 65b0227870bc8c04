import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from campaigning import BOX, QUIET, Counted, recorded, same_model
from helpers import close, smooth

from gpsparse import Campaign, emulate
from gpsparse.emulation.planner import Planner

OPTIONS = {"nu": 2.5, "validation": 19}


@pytest.fixture(scope="module")
def reference():
    return emulate(smooth, *BOX, 60, progress=False, **OPTIONS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def through_text(x, style):
    text = io.StringIO()
    np.savetxt(text, x, style)
    return np.loadtxt(io.StringIO(text.getvalue()), ndmin=2)


def finish(campaign, f=smooth):
    while len(x := campaign.ask()):
        campaign.tell(x, f(x))
    return campaign.model


@pytest.mark.parametrize("style", ["%.8g", "%.8f"])
def test_shuffled_parts_told_by_separate_processes_reach_emulates_model(style, reference, path):
    random = np.random.default_rng(0)
    while True:
        with Campaign(*BOX, 60, checkpoint=path, **OPTIONS) as campaign:
            x = campaign.ask()
        if not len(x):
            break
        x = x[random.permutation(len(x))[:14]]
        with Campaign(*BOX, 60, checkpoint=path, **OPTIONS) as campaign:
            campaign.tell(through_text(x, style), smooth(x))
    assert x.shape == (0, 3) and len(recorded(path)) == 60
    same_model(campaign.model, reference)
    assert campaign.model.history.points == reference.history.points
    close(*(torch.tensor(model.history.errors) for model in (campaign.model, reference)), rtol=1e-5)


def test_emulate_and_a_campaign_continue_each_other(reference, path):
    first, last = Counted(interrupt_at=33), Counted()
    with pytest.raises(KeyboardInterrupt):
        emulate(first, *BOX, 60, checkpoint=path, progress=False, **OPTIONS)
    with Campaign(*BOX, 60, checkpoint=path, **OPTIONS) as campaign:
        x = campaign.ask()[:2]
        campaign.tell(x, smooth(x))
    same_model(emulate(last, *BOX, 60, checkpoint=path, progress=False, **OPTIONS), reference)
    assert (
        len({*first.points, *map(tuple, x.tolist()), *last.points}) == 60 == len(last.points) + 35
    )


def test_an_open_round_needs_no_fit_and_the_model_is_of_finished_rounds(path, monkeypatch):
    with Campaign(*BOX, 60, nu=2.5, checkpoint=path) as campaign:
        with pytest.raises(RuntimeError, match="one finished round"):
            _ = campaign.model
        first = campaign.ask()
        campaign.tell(first, smooth(first))
        second = campaign.ask()
        campaign.tell(second[0], smooth(second[:1]).item())
    with Campaign(*BOX, 60, nu=2.5, checkpoint=path) as campaign:
        with monkeypatch.context() as patch:
            patch.delattr(Planner, "fitted")
            assert torch.equal(campaign.ask(), second[1:])
        assert torch.equal(campaign.model.grid.points, first)
    with pytest.raises(RuntimeError, match="closed"):
        campaign.tell(second, smooth(second))


def test_the_tolerance_ends_a_campaign():
    model = finish(Campaign(*BOX, 3000, nu=2.5, tol=1e-2))
    assert len(model.grid) < 500 and max(model.history.errors[-2:]) <= 1e-2


def test_a_refused_call_records_nothing(path):
    with Campaign(*BOX, 60, nu=2.5, checkpoint=path) as campaign:
        x = campaign.ask()
        y, moved = smooth(x), x.clone()
        moved[-1, 1] += 1e-4
        campaign.tell(x[:1], y[:1])
        contents = path.read_bytes()
        for arguments, message in [
            ((moved, y), f"row {len(x) - 1}, .* was not asked for"),
            ((x, y.flip(0)), "already has the result"),
            ((x[[1, 1]], y[[1, 2]]), "already has the result"),
            ((x[:, :2], y), r"shape \(n, 3\)"),
            ((x, y[1:]), "one row per point"),
            ((x, torch.stack([y, y], 1)), "as many outputs"),
            ((x * math.nan, y), "finite"),
        ]:
            with pytest.raises(ValueError, match=message):
                campaign.tell(*arguments)
        campaign.tell(x[:0], y[:0])
        campaign.tell([], [])
        campaign.tell(x[:1], through_text(y[:1], "%.8g"))
        assert path.read_bytes() == contents and torch.equal(campaign.ask(), x[1:])


@pytest.mark.parametrize(("lower", "upper"), [([1e-9, 1e9], [2e-9, 3e9]), ([1e4, -1], [10001, 1])])
def test_points_are_matched_in_any_units(lower, upper):
    campaign = Campaign(lower, upper, 30, nu=2.5)
    x = campaign.ask()
    campaign.tell(through_text(x, "%.8g"), x[:, 1] / upper[1])
    assert torch.equal(campaign.model.train_targets, x[:, 1] / upper[1])


def test_rounding_that_could_mean_two_points_is_refused():
    campaign = Campaign([1e9], [1e9 + 1], 30)
    x = campaign.ask()
    with pytest.raises(ValueError, match="17 digits"):
        campaign.tell(through_text(x[:1], "%.8g"), [1])
    campaign.tell(x[:1], [1])


ABSENT = {
    "nan": lambda y: [math.nan, *y[1:]],
    "none": lambda y: [None, *y[1:]],
    "masked": lambda y: np.ma.masked_equal([-9999, *y[1:]], -9999),
    "masked item": lambda y: [np.ma.masked, *y[1:]],
    "series": lambda y: pd.Series([None, *y[1:]], dtype="Float64", index=range(len(y), 0, -1)),
    "frame": lambda y: pd.DataFrame({"y": [pd.NA, *y[1:]]}),
}


@pytest.mark.parametrize("form", ABSENT)
def test_what_is_absent_is_a_failed_run_and_can_be_told_later(form):
    campaign = Campaign(*BOX, 7, nu=2.5)
    x = campaign.ask()
    campaign.tell(pd.DataFrame(x.numpy()).convert_dtypes(), ABSENT[form](smooth(x).tolist()))
    assert list(campaign.model.history.failures) == [0]
    campaign.tell(x[0], smooth(x[:1]))
    assert torch.equal(campaign.model.train_targets, smooth(x))


@pytest.mark.parametrize("good_rounds", [0, 1])
def test_no_design_is_grown_from_a_round_that_failed(good_rounds, path):
    with Campaign(*BOX, 60, nu=2.5, checkpoint=path) as campaign:
        for factor in [1] * good_rounds + [math.nan]:
            x = campaign.ask()
            campaign.tell(x, factor * smooth(x))
        with pytest.raises(RuntimeError, match="outage"):
            campaign.ask()
    with Campaign(*BOX, 60, nu=2.5, checkpoint=path) as campaign:
        assert torch.equal(campaign.ask(), x)
        same_model(finish(campaign), emulate(smooth, *BOX, 60, **QUIET))


def test_a_failure_told_first_stays_told_and_several_outputs_follow(path):
    with Campaign(*BOX, 7, nu=2.5, checkpoint=path) as campaign:
        x = campaign.ask()
        campaign.tell(x[0], math.nan)
    with Campaign(*BOX, 7, nu=2.5, checkpoint=path) as campaign:
        assert torch.equal(campaign.ask(), x[1:])
        assert finish(campaign, lambda x: x[:, :2]).train_targets.shape == (7, 2)
    with Campaign(*BOX, 7, nu=2.5, checkpoint=path, retry_failed=True) as campaign:
        assert torch.equal(campaign.ask(), x[:1])
