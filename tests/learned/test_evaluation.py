"""The compiled predictor against the same fit in torch, for every kind of input and scale."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch

from gpsparse import Categorical, fit_runs
from gpsparse.inputs.space import Box, Inputs
from gpsparse.learned import evaluation
from gpsparse.learned.spaces import Components, Features, Scale

RANDOM = np.random.default_rng(0)
# Each kind of inputs has four features, so one set of networks serves them all.
FEATURES = {
    "box": Features(
        Box(np.ones(4), np.full(4, 90.0)), np.array([0, 1.0, 0, 2]), *np.tile([50, 3.0], (2, 2))
    ),
    "levels": Features.of(Inputs({"a": (2, 5), "b": Categorical(["x", "y", "z"])})),
    "distributions": Features.of(
        Inputs({"a": scipy.stats.lognorm(0.5), "b": Categorical([1, 2]), "c": (-1, 0)})
    ),
}


@pytest.fixture(scope="module")
def process():
    x = RANDOM.random((45, 4))
    (fitted,) = fit_runs(x, abs(x[:, 0] - x[:, 1]) + x[:, 2] * x[:, 3]).fit.processes
    return fitted


def varied(process, features, joint):
    """A fit with a process for each scale, and both kinds of kernel."""
    processes = [
        replace(
            process,
            scale=Scale(power, -2.0, 0.1, 0.3),
            kernel=replace(process.kernel, smooth=power == 0, nugget=1e-4),
            weights=RANDOM.standard_normal(len(process.x)),
        )
        for power in (1.0, 0.5, 0.0)
    ]
    parts = Components(RANDOM.random(5), RANDOM.random((3, 5)), RANDOM.random(5) / 100)
    return evaluation.Fit(features, processes, parts if joint else None, np.eye(3))


@pytest.mark.parametrize(("kind", "joint"), list(zip(FEATURES, [True, False, False])))
def test_the_predictor_matches_torch(process, kind, joint, monkeypatch):
    fit = varied(process, FEATURES[kind], joint)
    x = fit.features.inputs.from_uniform(torch.rand(7, fit.features.inputs.dim).double())

    def mean(x):
        return fit.values(fit.means(fit.features(x)))

    at = fit.features(x)
    variances = fit.output_variances(fit.means(at), fit.variances(at, noisy=False))
    slopes = torch.autograd.functional.jacobian(lambda x: mean(x).sum(0), x).transpose(0, 1)
    expected = mean(x), variances, slopes
    p = pickle.loads(pickle.dumps(evaluation.Predictor(fit)))
    monkeypatch.setattr(evaluation, "_CHUNK", 3)
    monkeypatch.delattr(Features, "__call__")  # The compiled features must serve.
    for function, values in zip((p, p.variance, p.gradient), expected):
        many = np.asfortranarray(x.numpy())
        np.testing.assert_allclose(function(many), values, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(function(many[0]), values[0], rtol=1e-9, atol=1e-12)
        assert function(many[:0]).shape == values[:0].shape
    assert all(len(vars(evaluation)[name].signatures) == 1 for name in ("_evaluate", "_features"))


@pytest.mark.parametrize(
    ("kind", "point", "message"),
    [
        ("box", [1, np.inf, 1, 1], "finite"),
        ("box", [[[1, 1, 1, 1]]], "shape"),
        ("levels", [3, 0.5], "one of the levels"),
        ("levels", [3, 3], "one of the levels"),
        ("levels", [6, 1], "within its support"),
        ("distributions", [-1, 0, 0], "within its support"),
        ("distributions", [np.nan, 0, 0], "finite"),
    ],
)
def test_the_predictor_refuses_bad_points(process, kind, point, message):
    with pytest.raises(ValueError, match=message):
        evaluation.Predictor(varied(process, FEATURES[kind], False))(np.array(point))
