"""Campaigns with method="learned" and method="auto"."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, close
from scipy import stats

from gpsparse import Campaign, LearnedGP, SparseGridGP, emulate, load

BOX = {"lower": [0, -1], "upper": [2, 1]}
X = torch.rand(500, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) * 2
X[:, 1] -= 1


def ridge(x):
    """An oblique kink, which no sparse grid resolves quickly."""
    return (x[:, 0] + x[:, 1] - 0.9).abs() + 0.3 * x[:, 0]


def smooth(x):
    return torch.sin(2 * x[:, 0] + x[:, 1])


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points += map(tuple, x.tolist())
        return self.function(x)


def run(f, budget, **options):
    return emulate(f, **BOX, max_points=budget, progress=False, batch_size=50, **options)


def error(model, f):
    return float((model.predict(X).mean - f(X)).norm() / f(X).norm())


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    path, f = tmp_path_factory.mktemp("auto") / "runs.jsonl", Counted(ridge)
    return run(f, 240, method="auto", checkpoint=path), f.points, path


def test_auto_leaves_a_slow_grid_and_keeps_every_run(switched):
    model, points, _ = switched
    assert isinstance(model, LearnedGP) and "slower than" in model.history.choice
    assert len(set(points)) == len(points) == model.history.points[-1] == 240
    assert set(map(tuple, model.runs[0].tolist())) == set(points)
    assert error(model, ridge) < 0.3 * error(run(ridge, 240), ridge)
    assert 1 / 3 < model.history.errors[-1] / error(model, ridge) < 3
    low, high = model.predict(X).quantile([0.025, 0.975])
    assert ((low <= ridge(X)) & (ridge(X) <= high)).double().mean() > 0.88


def test_auto_keeps_a_fast_grid_and_says_so(capsys, tmp_path):
    model = emulate(smooth, **BOX, max_points=240, method="auto", batch_size=50)
    assert isinstance(model, SparseGridGP) and model.history.choice.startswith("Kept the sparse")
    assert model.history.choice in capsys.readouterr().err
    close(model.predict(X).mean, run(smooth, 240).predict(X).mean)
    model.save(tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").history.choice == model.history.choice


def test_a_resumed_campaign_takes_its_points_from_the_checkpoint(switched, tmp_path, monkeypatch):
    model, points, path = switched
    lines = path.read_text().splitlines()
    assert json.loads(lines[0])["version"] == 3
    (tmp_path / "cut.jsonl").write_text("\n".join(lines[:-7]) + "\n")
    # On another machine, rounding would lead the networks to other points.
    monkeypatch.setattr("gpsparse.learned.design.Designer.next_points", None)
    resumed = run(f := Counted(ridge), 240, checkpoint=tmp_path / "cut.jsonl")
    assert f.points == points[-7:] and resumed.history == model.history
    close(resumed.predict(X).mean, model.predict(X).mean)


def test_a_smaller_budget_uses_the_first_runs_and_the_grid_cannot_go_on(switched, tmp_path):
    _, points, path = switched
    path = shutil.copy(path, tmp_path)
    smaller = run(f := Counted(ridge), 90, method="auto", checkpoint=path)
    assert not f.points and set(map(tuple, smaller.runs[0].tolist())) < set(points)
    with pytest.raises(ValueError, match='Go on with method="learned"'):
        run(ridge, 300, method="grid", checkpoint=path)


@pytest.mark.parametrize(
    "old, new, fault",
    [('"first": ', '"first": 1', '"first"'), ('{"points": [[', '{"points": [[1, ', '"points"')],
)
def test_a_damaged_round_is_named(switched, tmp_path, old, new, fault):
    (path := tmp_path / "bad.jsonl").write_text(switched[2].read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=rf"damaged: line \d+ needs {fault}"):
        Campaign(**BOX, max_points=240, checkpoint=path)


def test_ask_and_tell_with_failures_distributions_and_names():
    inputs = {"load": stats.norm(1, 0.3), "gap": (-1, 1)}
    campaign = Campaign(inputs=inputs, max_points=44, method="learned", outputs=["a", "b"])
    with pytest.raises(RuntimeError, match="one finished round"):
        _ = campaign.model
    while len(x := campaign.ask()):
        y = pd.DataFrame({"B ": 2 * smooth(x), "a": ridge(x)})
        y[(x[:, 1] > 0.8).numpy()] = np.nan
        campaign.tell(x, y)
        last = pickle.dumps(campaign)
    model = campaign.model
    x, y = model.runs
    assert model.outputs.names == ("a", "b") and model.inputs.names == ("load", "gap")
    assert list(model.history.failures) == (x[:, 1] > 0.8).nonzero().flatten().tolist() != []
    close(y[x[:, 1] <= 0.8, 0], ridge(x[x[:, 1] <= 0.8]))
    assert pickle.loads(last).model.history == model.history


def test_tol_stops_a_learned_campaign():
    model = run(smooth, 1000, method="learned", tol=0.02)
    assert model.history.points[-1] < 100 and error(model, smooth) < 0.02


def test_a_released_checkpoint_goes_on_with_the_learned_model(tmp_path):
    path = shutil.copy(FIXTURES / "5dd7e7b" / "checkpoint.jsonl", tmp_path)
    f, box = (
        Counted(lambda x: (5 * x[:, 0] + x[:, 1] / 4).sin() + x.prod(1)),
        ([0.1, -7], [0.7, 3.3]),
    )
    options = {"name": "fixture", "checkpoint": path, "progress": False, "method": "learned"}
    with pytest.warns(RuntimeWarning, match="5 of 80 runs failed"):
        model = emulate(f, *box, 80, **options)
    assert len(f.points) == 10 and len(model.runs[0]) == 80


def test_an_outage_is_forgotten_by_a_learned_campaign(tmp_path):
    def down(x):
        raise OSError("no licence")

    with pytest.raises(OSError, match="no licence"):
        run(down, 16, method="learned", checkpoint=tmp_path / "runs.jsonl")
    model = run(smooth, 16, method="learned", checkpoint=tmp_path / "runs.jsonl")
    assert model.history.points == [16] and not model.history.failures


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "best"}, "`method` needs to be"),
        ({"method": "learned", "validation": 20}, "is for the sparse grid"),
        ({"method": "auto", "validation": 0}, "needs validation runs"),
        ({"method": "learned", "max_points": 3}, "at least 4"),
    ],
)
def test_bad_options_cost_no_run(options, message):
    with pytest.raises(ValueError, match=message):
        emulate(f := Counted(smooth), **BOX, **options)
    assert not f.points
