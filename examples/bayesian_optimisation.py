"""Minimising the Branin function with BoTorch: a sparse grid first, then points anywhere."""

import math

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

from gpsparse import SparseGrid, fit
from gpsparse.botorch import SparseGridModel

MINIMUM = 0.397887


def branin(x):
    a, b = x.unbind(-1)
    valley = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * torch.cos(a) + 10


torch.manual_seed(0)
grid = SparseGrid(2, 3, lower=[-5, 0], upper=[10, 15], rule="boundary")
model = SparseGridModel(grid, branin(grid.points))
fit(model)
best = model.train_targets.min()
print(f"{len(grid)} design points: {best - MINIMUM:.1e} above the minimum")

for step in range(1, 13):
    improvement = LogExpectedImprovement(model, best_f=best, maximize=False)
    x, _ = optimize_acqf(
        improvement,
        grid.bounds,
        q=1,
        num_restarts=4,
        raw_samples=512,
        retry_on_optimization_warning=False,
    )
    y = branin(x)
    model = model.condition_on_observations(x, y[:, None])
    fit(model)
    best = torch.minimum(best, y[0])
    print(f"step {step}: {best - MINIMUM:.1e} above the minimum")
