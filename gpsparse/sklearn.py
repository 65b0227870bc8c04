"""`SurrogateRegressor`: `fit_runs` as a scikit-learn estimator. Needs the `sklearn` extra."""

from numbers import Integral
from typing import Any, Self

import numpy as np

from gpsparse.learned.model import fit_runs
from gpsparse.learned.training import FOLDS

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "gpsparse.sklearn needs gpsparse's `sklearn` extra. Run `pip install 'scikit-learn>=1.6'`."
    ) from error

__all__ = ["SurrogateRegressor"]


class SurrogateRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A GP with a learned mean and calibrated error bars, for one output or several.

    It scales its own inputs and outputs, and has nothing to tune.

    Args:
        inputs: The inputs' distributions, as for `fit_runs`. A DataFrame's columns are matched to
            their names.
        random_state: An integer is the `seed` of `fit_runs`. Otherwise the seed is drawn from a
            `RandomState` or, for None, from NumPy's global one.

    Attributes:
        model_: The fitted `LearnedGP`, for `gpsparse.analysis`, `report`, `save` and `export`.
        n_features_in_, feature_names_in_: As for any estimator.
    """

    def __init__(self, inputs: Any = None, random_state: Any = 0) -> None:
        self.inputs = inputs
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to points (n, d) and values (n,) or (n, outputs), all finite."""
        options = {"multi_output": True, "y_numeric": True, "ensure_min_samples": FOLDS}
        X, values = validate_data(self, X, y, dtype=np.float64, **options)
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        # A pandas object is passed on as it is, for the sake of its outputs' names.
        labelled = y.reset_index(drop=True) if hasattr(y, "iloc") else values
        self.model_ = fit_runs(
            self._named(X), labelled, self.inputs, seed=int(seed), progress=False
        )
        self._value_shape = values.shape[1:]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The means, shaped as y was; with `return_std`, also new runs' standard deviations."""
        check_is_fitted(self, "model_")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        prediction, shape = self.model_.predict(self._named(X)), (len(X), *self._value_shape)
        mean = prediction.mean.numpy().reshape(shape)
        return (mean, prediction.stddev.numpy().reshape(shape)) if return_std else mean

    def _named(self, X: Any) -> Any:
        names = getattr(self, "feature_names_in_", None)
        return X if names is None else dict(zip(names, X.T))
