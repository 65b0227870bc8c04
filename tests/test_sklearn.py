"""`SurrogateRegressor` among scikit-learn's own tools."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpsparse.sklearn import SurrogateRegressor

X = pd.DataFrame(np.random.default_rng(0).random((24, 2)), columns=["a", "b"])
Y = pd.DataFrame({"lift": np.sin(X.a + X.b), "drag": X.a**2})


def test_scikit_learn_finds_no_fault():
    results = check_estimator(SurrogateRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_pipelines_and_cross_validation():
    pipeline = make_pipeline(StandardScaler(), SurrogateRegressor())
    assert cross_val_score(pipeline, X, Y.lift, cv=2).min() > 0.99
    mean, std = pipeline.fit(X, Y.lift).predict(X[:5] / 2, return_std=True)
    assert (np.abs(mean - np.sin((X.a + X.b)[:5] / 2)) < 4 * std).all() and std.max() < 0.05


def test_tables_give_the_names_and_are_matched_to_the_inputs():
    fitted = SurrogateRegressor(inputs={"b": (0, 1), "a": (0, 1)}).fit(X, Y)
    assert fitted.model_.outputs.names == ("lift", "drag")
    mean, std = fitted.predict(X, return_std=True)
    np.testing.assert_allclose(mean, Y, atol=1e-2)
    np.testing.assert_allclose(std, fitted.model_.predict(X[["b", "a"]].to_numpy()).stddev)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "gpsparse.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match="`sklearn` extra"):
        importlib.import_module("gpsparse.sklearn")
