import os
import warnings

import gpytorch
import linear_operator
import numba
import pytest
import torch
from hypothesis import settings

# The workers inherit this, and would otherwise compete for the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure():
    from gpsparse.compiled.lanes import stop_postponing

    stop_postponing()


def _import_botorch():
    """Importing BoTorch changes GPyTorch's global settings. Undo that, and return the changes."""
    classes = [*vars(gpytorch.settings).values(), *vars(linear_operator.settings).values()]
    places = [
        (cls, name)
        for cls in classes
        for name in ("_state", "_global_value")
        if isinstance(cls, type) and hasattr(cls, name)
    ]
    before = {place: getattr(*place) for place in places}
    with warnings.catch_warnings():
        import botorch  # noqa: F401
    changes = {place: getattr(*place) for place in places if getattr(*place) != before[place]}
    for place in changes:
        setattr(*place, before[place])
    assert changes
    return changes


BOTORCH_SETTINGS = _import_botorch()


@pytest.fixture
def botorch_settings(monkeypatch):
    """GPyTorch's settings, as they are in a program that has imported BoTorch."""
    for place, value in BOTORCH_SETTINGS.items():
        monkeypatch.setattr(*place, value)


@pytest.fixture(params=["gpytorch", "botorch"])
def either_settings(request):
    if request.param == "botorch":
        request.getfixturevalue("botorch_settings")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def fast_path_only(monkeypatch):
    """Fail on CG, Lanczos, jitter, or any dense covariance of the training data."""
    from gpsparse.operators.kronecker import TrainingOperator

    def forbidden(*args, **kwargs):
        raise AssertionError("left the fast path")

    monkeypatch.setattr(linear_operator.utils, "linear_cg", forbidden)
    monkeypatch.setattr(linear_operator.utils.lanczos, "lanczos_tridiag", forbidden)
    safe = linear_operator.utils.cholesky._psd_safe_cholesky

    def pairs_only(matrix, **arguments):
        # BoTorch's Standardize factorises its q × q covariance itself.
        return (safe if matrix.shape[-1] <= 2 else forbidden)(matrix, **arguments)

    monkeypatch.setattr(linear_operator.utils.cholesky, "_psd_safe_cholesky", pairs_only)
    monkeypatch.setattr(TrainingOperator, "to_dense", forbidden)


@pytest.fixture(params=["compiled", "torch"])
def either_path(request, monkeypatch):
    """Run a test in compiled code, and again in the torch code that other devices take."""
    if request.param == "torch":
        monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
