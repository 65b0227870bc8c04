"""A surrogate with a known mean and known errors, on which decisions have exact answers."""

import numpy as np
import torch
from scipy import stats

from gpsparse import Inputs
from gpsparse.surrogate import Outputs, Prediction


def normal_inputs(dim, **arguments):
    return Inputs({f"x{axis}": stats.norm() for axis in range(dim)}, **arguments)


class Known:
    """f(x) plus an error that is the same at every x: `error` (m, k) times k normal numbers."""

    history = None

    def __init__(self, f, inputs, error=None, runs=None, outputs=None):
        self.f, self.inputs = f, inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        if runs is None:
            fractions = np.random.default_rng(0).random((100, self.inputs.dim))
            runs = self.inputs.from_uniform(torch.tensor(fractions))
        x = torch.as_tensor(runs, dtype=torch.float64)
        self.runs, self.outputs = (x, self.mean(x)), outputs and Outputs.checked(outputs)
        count = self.runs[1][0].numel()
        self.error = torch.tensor(np.zeros((count, 1)) if error is None else np.atleast_2d(error))
        self.evaluations = 0

    def mean(self, x):
        return torch.as_tensor(self.f(np.asarray(x)))

    def predict(self, x):
        mean = self.mean(x)
        self.evaluations += len(mean)
        return Prediction(mean, lambda: self.error.square().sum(1).expand_as(mean))

    def sample_paths(self, k, *, seed=None):
        numbers = np.random.default_rng(seed).standard_normal((k, self.error.shape[1]))
        shifts = (torch.tensor(numbers) @ self.error.T).reshape(k, 1, *self.runs[1].shape[1:])
        return lambda x: self.mean(x) + shifts

    def state(self):
        return {}
