"""What earlier releases stored must open, and predict as it did. See fixtures/write.py."""

import copy
import gzip
import pickle
import shutil

import pytest
import torch
from fixtures import write_learned
from fixtures.write_objects import observe
from helpers import FIXTURES, close, log_likelihood

from gpsparse import (
    Campaign,
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    analysis,
    emulate,
    fit,
    load,
)

RELEASE = FIXTURES / "5dd7e7b"
EXPECTED = torch.load(RELEASE / "expected.pt", weights_only=True)
X = SparseGrid(2, 3, lower=[0.1, -7], upper=[0.7, 3.3], rule="pairs").points[3:8] * 0.9 + 0.013


def unpickled(name):
    return torch.load(RELEASE / f"{name}.pickle", weights_only=False)


def check(model, name):
    expected = EXPECTED[name]
    posterior = model(expected["x"])
    close(posterior.mean, expected["mean"], rtol=1e-9)
    variance = posterior.lazy_covariance_matrix.diagonal().view_as(posterior.mean)
    close(variance, expected["variance"], rtol=1e-6)


@pytest.mark.parametrize("name", EXPECTED)
def test_pickles_of_models_that_have_predicted(name):
    model = unpickled(name)
    check(model, name)
    check(copy.deepcopy(model), name)
    assert log_likelihood(model).isfinite().all()


def test_a_pickle_of_a_model_that_has_not_predicted_can_be_refitted():
    model = unpickled("unused")
    check(model, "fitted")
    assert fit(model).converged


@pytest.mark.parametrize("name", sorted({path.stem for path in RELEASE.glob("*.pt")} & {*EXPECTED}))
def test_saved_models(name):
    model = SparseGridGP.load(RELEASE / f"{name}.pt")
    check(model, name)
    assert repr(model.history) == repr(unpickled(name).history)


@pytest.mark.parametrize("name", EXPECTED)
def test_state_dicts(name):
    model = unpickled(name).train()
    for parameter in model.parameters():
        parameter.data.zero_()
    for module in model.modules():
        if isinstance(module, SparseGridKernel):
            module.nu = 0.5
    model.load_state_dict(EXPECTED[name]["state"])
    check(model.eval(), name)


def test_a_checkpoint_gives_its_runs_without_repeating_any(tmp_path):
    path, calls, stored = (
        shutil.copy(RELEASE / "checkpoint.jsonl", tmp_path),
        [],
        unpickled("emulated"),
    )
    options = {"validation": 19, "name": "fixture", "checkpoint": path, "progress": False}
    with pytest.warns(RuntimeWarning, match="5 of 70 runs failed"):
        model = emulate(calls.append, *stored.grid.bounds, 70, **options)
    assert not calls and torch.equal(model.grid.points, stored.grid.points)
    close(model.train_targets.nan_to_num(), stored.train_targets.nan_to_num())
    assert model.history.failures == stored.history.failures
    assert model.history.validation_points == stored.history.validation_points


def test_pickled_operators_and_results():
    stored = unpickled("results")
    model = stored["model"]
    for matrix, dense in stored["matrices"].values():
        close(matrix.to_dense(), dense, atol=1e-12)
    close(stored["posterior"].variance, model(EXPECTED["fitted"]["x"]).variance, rtol=1e-9)
    result, table = stored["fit"]
    assert table.splitlines()[-1] == repr(result).splitlines()[-1]
    close(result.lengthscale, model.covar_module.base_kernel.lengthscale[0])
    for name in ("integral", "sobol_indices", "leave_one_out"):
        fresh = getattr(analysis, name)(model)
        assert type(stored[name]) is type(fresh)
        for pair in zip(stored[name], fresh):
            close(*pair, rtol=1e-8)
    close(stored["scan_penalties"][2], analysis.scan_penalties(model, 0)[2], rtol=1e-8)


@pytest.mark.parametrize("name", ["refined", "incomplete", "customised"])
def test_files_of_format_1_still_open(name):
    expected = torch.load(FIXTURES / "expected_v1.pt", weights_only=True)[name]
    posterior = SparseGridGP.load(FIXTURES / f"{name}_v1.pt")(X)
    close(posterior.mean, expected["mean"], rtol=1e-9)
    close(posterior.variance, expected["variance"], rtol=1e-6)


def test_a_state_dict_and_a_pickle_of_format_1_still_open():
    expected = torch.load(FIXTURES / "expected_v1.pt", weights_only=True)["refined"]
    pickled = torch.load(FIXTURES / "pickled_v1.pt", weights_only=False)
    rebuilt = SparseGridGP(pickled.grid, pickled.train_targets).eval()
    rebuilt.load_state_dict(expected["state"])
    for model in (pickled, rebuilt):
        close(model(X).mean, expected["mean"], rtol=1e-9)


def test_format_2_with_a_predictor_and_paths(tmp_path):
    folder, calls = FIXTURES / "inputs_v2", []
    expected = torch.load(folder / "expected.pt", weights_only=True)
    pickled, predictor, paths = torch.load(folder / "objects.pickle", weights_only=False)
    x, saved = expected["x"], SparseGridGP.load(folder / "model.pt")
    results = [(model(x).mean, model(x).variance) for model in (pickled, saved)]
    for mean, variance in [*results, map(torch.tensor, (predictor(x), predictor.variance(x)))]:
        close(mean, expected["mean"], rtol=1e-9)
        close(variance, expected["variance"], rtol=1e-6)
    close(paths(x), expected["paths"], rtol=1e-9)

    path = shutil.copy(folder / "checkpoint.jsonl", tmp_path)
    options = {"max_points": 50, "validation": 19, "checkpoint": path, "progress": False}
    resumed = emulate(calls.append, inputs=saved.grid.inputs, **options)
    assert not calls and torch.equal(resumed.train_targets, saved.train_targets)


OBJECTS = FIXTURES / "c0f8cb1"
OBSERVED = torch.load(OBJECTS / "expected.pt", weights_only=True)


def same(found, expected):
    if torch.is_tensor(expected):
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-13, equal_nan=True)
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            same(*pair)
    elif isinstance(expected, dict):
        same([found[key] for key in expected], list(expected.values()))
    else:
        assert repr(found) == repr(expected)


@pytest.mark.parametrize("name", OBSERVED)
def test_every_kind_of_object_unpickles_and_pickles_again(name):
    item = pickle.loads(gzip.decompress((OBJECTS / f"{name}.pickle.gz").read_bytes()))
    for each in (item, pickle.loads(pickle.dumps(item))):
        same(observe(name, each), OBSERVED[name])


@pytest.mark.parametrize("name", sorted({p.stem for p in OBJECTS.glob("*.pt")} - {"expected"}))
def test_load_opens_released_files_and_save_writes_them_alike(name, tmp_path):
    model = load(OBJECTS / f"{name}.pt")
    same(observe(name, model), OBSERVED[name])
    model.save(tmp_path / "again.pt")
    again, released = (torch.load(path) for path in (tmp_path / "again.pt", OBJECTS / f"{name}.pt"))
    assert again.keys() == released.keys()
    same(again, released)


@pytest.mark.parametrize("name", ["learned", "corrected", "labelled", "curve"])
def test_files_of_learned_and_labelled_models(name):
    model = load(FIXTURES / "learned_v1" / f"{name}.pt")
    prediction = model.predict(write_learned.X)
    expected = torch.load(FIXTURES / "learned_v1" / "expected.pt", weights_only=True)[name]
    same((prediction.mean, prediction.variance, model.outputs.names), expected)


def test_a_checkpoint_of_scattered_rounds_wants_no_run(tmp_path):
    path = shutil.copy(FIXTURES / "learned_v1" / "checkpoint.jsonl", tmp_path)
    with Campaign(inputs=write_learned.INPUTS, max_points=30, checkpoint=path) as campaign:
        assert not len(campaign.ask())
        same(campaign.model.runs, load(FIXTURES / "learned_v1" / "learned.pt").runs)
