"""Correlated and categorical inputs: their distribution, their features and their errors."""

import io
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close
from scipy import stats

from gpsparse import Campaign, Categorical, Inputs, SparseGrid, design_for, emulate, load

METAL = Categorical(["al", "steel", "Ti 6"], [0.5, 0.25, 0.25])
MARGINALS = {"a": stats.norm(1, 2), "metal": METAL, "b": stats.gumbel_r(), "c": (2, 5)}
C = np.array([[1, 0, 0.7, -0.4], [0, 1, 0, 0], [0.7, 0, 1, 0.1], [-0.4, 0, 0.1, 1]])
INPUTS = Inputs(MARGINALS, correlation=C)
U = torch.quasirandom.SobolEngine(4, scramble=True, seed=0).draw(2**13, dtype=torch.float64)
X = INPUTS.from_uniform(U)


def test_draws_have_the_marginals_and_the_rank_correlations_of_the_copula():
    for axis, marginal in {
        0: stats.norm(1, 2),
        2: stats.gumbel_r(),
        3: stats.uniform(2, 3),
    }.items():
        assert stats.kstest(X[:, axis], marginal.cdf).statistic < 3e-3
    assert X[:, 1].long().bincount().tolist() == [4096, 2048, 2048]
    assert np.allclose(stats.spearmanr(X).statistic, 6 / math.pi * np.arcsin(C / 2), atol=3e-3)
    close(INPUTS.at_scores(INPUTS.normal_scores(X)), X, atol=1e-9)
    assert INPUTS.from_uniform(torch.tensor([[0.0] * 4, [1.0] * 4])).isfinite().all()


def test_holding_an_input_gives_the_conditional_distribution():
    held = INPUTS.holding(X, 2, stats.gumbel_r.ppf(stats.norm.cdf(1.5)))
    assert held[:, 0].mean() == pytest.approx(1 + 2 * 0.7 * 1.5, abs=2e-3)
    assert held[:, 0].std() == pytest.approx(2 * math.sqrt(1 - 0.7**2), abs=2e-3)
    assert held[:, 1].equal(X[:, 1]) and len(held[:, 2].unique()) == 1


def test_features_are_standardised_and_give_levels_no_order():
    more = {"d": stats.loguniform(1e-6, 1), "e": stats.beta(2, 5)}
    inputs = Inputs(MARGINALS | more)
    x = inputs.from_uniform(torch.cat([U, U[:, :2]], 1))
    features, is_level = inputs.features(x), torch.from_numpy(inputs.feature_axes == 1)
    assert inputs.feature_axes.tolist() == [0, 1, 1, 1, 2, 3, 4, 5]
    assert features.mean(0).abs().max() < 1e-3
    assert (features[:, ~is_level].std(0) - 1).abs().max() < 2e-3
    assert torch.pdist(features[:, is_level].unique(dim=0)).tolist() == [math.sqrt(2)] * 3
    assert np.allclose(inputs.features(x.numpy()), features, rtol=1e-13, atol=1e-13)
    slopes = torch.autograd.functional.jacobian(inputs.features, x[0]).sum(1)
    assert np.allclose(inputs.feature_slopes(x[0].numpy()), slopes) and not slopes[is_level].any()
    box = SparseGrid(1, 0, lower=1, upper=3).layout.inputs
    assert box.features(np.array([[3.0]])) == pytest.approx(math.sqrt(3))


@pytest.mark.parametrize("axis", range(4))
def test_a_nan_has_no_features(axis):
    x = X[:2].clone()
    x[1, axis] = math.nan
    for points in (x, x.numpy()):
        with pytest.raises(ValueError, match="finite"):
            INPUTS.features(points)


def test_tables_hold_levels_and_arrays_hold_indices():
    table = pd.DataFrame(INPUTS.labelled(X[:9]))
    assert set(table.metal) == set(METAL.levels)
    for data in (
        table,
        table.iloc[:, ::-1].assign(metal=table.metal.str.upper() + " "),
        table.astype({"metal": "category"}),
        table.to_dict("records"),
        table.to_numpy().tolist(),
        pd.DataFrame(X[:9].numpy(), columns=table.columns),
        X[:9].tolist(),
    ):
        assert INPUTS.read(data).equal(X[:9])
    assert INPUTS.read([0, "steel", 0, 3]).tolist() == [[0, 1, 0, 3]]
    for entry in ("brass", 3, 0.5, math.nan, None):
        with pytest.raises(
            ValueError, match=f"'metal' needs one of the levels 'al'.*got '?{entry}"
        ):
            INPUTS.read(table.assign(metal=entry))
    with pytest.raises(ValueError, match=r"'metal' needs one of the levels.*got 0\.5"):
        INPUTS.features(np.array([0, 0.5, 0, 3]))


@pytest.mark.parametrize("levels", [[2, 1, 4], ["2", "1", "4"]])
def test_levels_that_are_numbers_are_never_taken_for_indices(levels):
    inputs = Inputs({"blades": Categorical(levels)})
    for column in ([1, 2], [1.0, 2.0], ["1", "2"]):
        assert inputs.read({"blades": column}).tolist() == [[1], [0]]
    assert inputs.read([1, 2]).tolist() == [[1], [2]] and inputs.distinct_points == 3
    with pytest.raises(ValueError, match="got 0"):
        inputs.read({"blades": [0]})


def test_they_are_stored_as_plain_data():
    text = json.dumps(INPUTS.state())
    for other in (Inputs.from_state(json.loads(text)), pickle.loads(pickle.dumps(INPUTS))):
        assert other.from_uniform(U).equal(X) and other.state() == INPUTS.state()


def test_a_labelled_correlation_is_matched_by_label():
    table = pd.DataFrame(C, list("Ambc"), list("Ambc")).loc[list("cAb"), list("bcA")]
    for labelled in (table, table.to_dict()):
        assert np.array_equal(Inputs(MARGINALS, correlation=labelled).correlation, C)
    assert Inputs({"a": (0, 1), "b": (0, 1)}, correlation=np.eye(2)).suits_sparse_grid


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({(0, 2): math.nan}, "finite"),
        ({(2, 2): 4}, "1 on its diagonal; got 4.*covariance"),
        ({(0, 2): 0.6}, "symmetric; got 0.6 between 'a' and 'b'"),
        ({(0, 2): 1, (2, 0): 1}, "between -1 and 1"),
        ({(0, 1): 0.1, (1, 0): 0.1}, "categorical"),
        ({(2, 3): 0.9, (3, 2): 0.9}, "positive definite.*'a', 'b', 'c' contradict"),
    ],
)
def test_a_matrix_that_is_no_correlation_is_told_why(entries, message):
    matrix = C.copy()
    for at, value in entries.items():
        matrix[at] = value
    with pytest.raises(ValueError, match=message):
        Inputs(MARGINALS, correlation=matrix)


def test_other_bad_arguments():
    correlated = Inputs({"a": (0, 1), "b": (0, 1)}, correlation=[[1, 0.5], [0.5, 1]])
    for call, message in [
        (lambda: Inputs(MARGINALS, correlation=0.5), r"shape \(4, 4\)"),
        (lambda: Inputs(MARGINALS, correlation=pd.DataFrame({"z": [1]})), "labels.*got 'z'"),
        (lambda: Campaign(inputs={"metal": METAL}), "only 3 different points"),
        (lambda: Categorical("abc"), "a list"),
        (lambda: Categorical(["a"]), "two or more"),
        (lambda: Categorical(["a", "b", "a"]), "all different"),
        (lambda: Categorical(["a", None]), "strings or numbers"),
        (lambda: Categorical(["a", "b"], [0.5, 0.6]), "sum to 1"),
        (lambda: SparseGrid(level=1, inputs=MARGINALS), "categorical 'metal'.*learned"),
        (lambda: design_for([1, 1], max_points=9, inputs=correlated), "correlated.*learned"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def stress(x):
    strength = x.new_tensor([1, 3, 2])[x[:, 1].long()]
    return strength * x[:, 3] + x[:, 0] - x[:, 2]


def test_a_campaign_goes_through_text_files_a_checkpoint_and_a_saved_model(tmp_path):
    options = {"max_points": 40, "checkpoint": tmp_path / "runs.jsonl"}
    with Campaign(inputs=INPUTS, **options) as campaign:
        x = campaign.ask()
        text = pd.DataFrame(INPUTS.labelled(x)).iloc[::-1, ::-1].to_csv(float_format="%.9g")
        table = pd.read_csv(io.StringIO(text))
        with pytest.raises(ValueError, match="got 'brass'"):
            campaign.tell(table.assign(metal="brass"), stress(x).flip(0))
        campaign.tell(table, stress(x).flip(0))
    reordered = MARGINALS | {"metal": Categorical(METAL.levels[::-1], METAL.probabilities)}
    for other in (MARGINALS, Inputs(MARGINALS, correlation=C**2), Inputs(reordered, correlation=C)):
        with pytest.raises(ValueError, match="another problem"):
            Campaign(inputs=other, **options)
    emulate(stress, inputs=INPUTS, progress=False, **options).save(tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    assert model.inputs.state() == INPUTS.state() and len(model.runs[0].unique(dim=0)) == 40
    assert model.runs[0][: len(x)].equal(x)
    errors = model.predict(INPUTS.labelled(X[:500])).mean - stress(X[:500])
    assert errors.std() < 0.05 * stress(X).std()


@pytest.mark.parametrize("counts", [(2, 2), (3, 4)])
def test_no_combination_of_levels_is_run_twice(counts):
    inputs = {f"choice {axis}": Categorical(range(count)) for axis, count in enumerate(counts)}
    model = emulate(lambda x: (x.sum(1) ** 2).sin(), inputs=inputs, max_points=50, progress=False)
    x, y = model.runs
    assert len(x) == len(x.unique(dim=0)) == math.prod(counts)
    close(y, (x.sum(1) ** 2).sin())
