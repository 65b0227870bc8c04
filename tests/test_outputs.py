"""Names and coordinates of outputs, and predicting only some of them."""

import itertools

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, random_points, shortened, wave

from gpsparse import Campaign, SparseGrid, SparseGridGP, emulate, load
from gpsparse.core.interpolant import Interpolant

GRID = SparseGrid(2, 3, lower=0, upper=[1, 2])
Y = wave(GRID, GRID.points)[:, None] ** torch.arange(1, 4)
NAMES = ["lift", "drag", "pitching moment"]


@pytest.mark.parametrize("noisy", [False, True])
def test_chosen_outputs_are_those_of_the_whole_prediction(noisy, monkeypatch):
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3) if noisy else None
    y = Y.clone()
    y[4, 1] = torch.nan
    model = shortened(SparseGridGP(GRID, y, likelihood=likelihood, missing="ignore", outputs=NAMES))
    for name, parameter in model.named_parameters():
        if "lengthscale" not in name:
            parameter.data.normal_()
    x = random_points(GRID, 2, 5)
    whole = model.predict(x)
    for outputs, index in [(" Drag", 1), ([2, "lift"], [2, 0]), (slice(1, 2), [1]), (-1, 2)]:
        part = model.predict(x, outputs=outputs)
        close(part.mean, whole.mean[..., index], rtol=1e-12)
        close(part.variance, whole.variance[..., index], rtol=1e-12)

    columns, evaluate = [], Interpolant.__call__
    monkeypatch.setattr(Interpolant, "__call__", lambda *a: columns.append(y := evaluate(*a)) or y)
    model.predict(x[0], outputs="lift")
    assert [each.shape for each in columns] == [(5, 1)]


@pytest.mark.parametrize("labels", [NAMES, np.array([0.0, 0.5, 2]), [[0, 1], [1, 1], [2, 0]]])
def test_labels_survive_saving_and_new_data(labels, tmp_path):
    model = SparseGridGP(GRID, Y, outputs=labels)
    model.with_data(GRID, 2 * Y).save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt").outputs
    assert loaded.names == model.outputs.names and loaded.state() == model.outputs.state()
    assert (loaded.coordinates is None) == (labels is NAMES)


@pytest.mark.parametrize(
    "labels, message",
    [
        (["a", "b"], "has 2 labels .* got 3"),
        (["a", "b", "A "], "'A ' twice"),
        ([0, np.nan, 1], "finite"),
        (np.zeros((3, 2, 2)), "Flatten a field"),
        (3, "one label per output"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        SparseGridGP(GRID, Y, outputs=labels)


def test_an_unknown_output_is_named():
    with pytest.raises(ValueError, match="one of lift; drag; pitching moment; got 'thrust'"):
        SparseGridGP(GRID, Y, outputs=NAMES).predict([0.5, 1], outputs="thrust")


def test_the_first_labels_that_are_told_hold_for_later_processes(tmp_path):
    def table(x):
        return pd.DataFrame({"lift": x.sum(1), "drag": x.prod(1)})

    for layout in (["lift", "drag"], ["drag", "lift"], ["drag", "lift"]):
        with Campaign([0, 0], [1, 1], 60, checkpoint=tmp_path / "runs.jsonl") as campaign:
            x = campaign.ask().numpy()
            campaign.tell(x[0], table(x)[layout].iloc[0])
            campaign.tell(x[1:], table(x)[layout].rename(columns=str.upper)[1:])
            model = campaign.model
    assert model.outputs.names == ("lift", "drag")
    close(model.runs[1], table(model.runs[0].numpy()).to_numpy().copy())
    with pytest.raises(ValueError, match=r"another problem.*outputs="):
        Campaign([0, 0], [1, 1], 60, outputs=["drag", "lift"], checkpoint=tmp_path / "runs.jsonl")


def test_telling_misfits_is_refused_or_warned_of():
    campaign = Campaign([0, 0], [1, 1], 60, outputs=["lift", "drag"])
    x = pd.DataFrame(campaign.ask().numpy())
    with pytest.raises(ValueError, match="none called 'lift'"):
        campaign.tell(x, pd.DataFrame({"drag": x[0], "thrust": x[1]}))
    with pytest.raises(ValueError, match=r"has 2 labels .* got 3"):
        campaign.tell(x, np.zeros((len(x), 3)))
    with pytest.warns(UserWarning, match="same index in different orders"):
        campaign.tell(x, pd.DataFrame({"lift": x[0], "drag": x[1]})[::-1])


@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.parametrize("kind", [dict, "pandas"])
def test_a_simulators_labelled_outputs_may_change_order(batch_size, kind):
    turns = itertools.cycle([1, -1])

    def f(x):
        x = np.asarray(x)
        outputs = dict([("lift", x.sum(-1)), ("drag", x.prod(-1))][:: next(turns)])
        return outputs if kind is dict else (pd.DataFrame if batch_size else pd.Series)(outputs)

    model = emulate(f, [0, 0], [1, 1], 40, batch_size=batch_size, progress=False)
    x, y = model.runs
    assert model.outputs.names == ("lift", "drag")
    close(y, torch.stack([x.sum(1), x.prod(1)], 1))
