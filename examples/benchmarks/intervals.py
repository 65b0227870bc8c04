"""How often `sobol_intervals` hold the true indices of test simulators, and how wide they are."""

import math
import sys
import warnings
from pathlib import Path

import torch

from gpsparse import SparseGrid, SparseGridGP, analysis, emulate, fit, refine

sys.path.insert(0, str(Path(__file__).parents[1]))
from simulators import ENGINEERING, ISHIGAMI, Simulator

BUDGETS = 40, 80, 160, 320


def product_of(factor, variances):
    """∏ⱼ factor(x)ⱼ on the unit cube, for factors of mean 1, and its indices in closed form."""
    simulator = Simulator(
        lambda x: factor(x).prod(-1), "", [0] * len(variances), [1] * len(variances)
    )
    whole = (1 + variances).prod()
    return simulator, torch.stack([variances, variances * whole / (1 + variances)]) / (whole - 1)


def problems():
    """Each simulator, with its first-order and total indices."""
    one, two, both = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    parts = torch.tensor([[one, two, 0], [one + both, two, both]], dtype=torch.float64)
    yield "Ishigami", ISHIGAMI, parts / (one + two + both)
    a = torch.tensor([0, 1, 4.5, 9, 99], dtype=torch.float64)
    yield "Sobol' g", *product_of(lambda x: ((4 * x - 2).abs() + a) / (1 + a), 1 / 3 / (1 + a) ** 2)
    c = torch.tensor([2, 1.5, 1, 0.5, 0.2], dtype=torch.float64)
    yield (
        "exponential",
        *product_of(lambda x: c * (c * x).exp() / c.expm1(), c / 2 / (c / 2).tanh() - 1),
    )
    for name, simulator in ENGINEERING.items():
        # No closed form is known, so a surrogate with many more runs stands in for the truth.
        model = emulated(simulator, BUDGETS[-1])
        for runs in (1000, 3000, 9000):
            grid = refine(model, runs)
            model = model.with_data(grid, simulator.function(grid.points))
        yield name, simulator, torch.stack(analysis.sobol_indices(model))


def emulated(simulator, runs):
    return emulate(simulator.function, simulator.lower, simulator.upper, runs, progress=False)


def fitted(simulator, level):
    grid = SparseGrid(len(simulator.lower), level, **simulator.box)
    model = SparseGridGP(grid, simulator.function(grid.points))
    fit(model)
    return model


def main():
    warnings.simplefilter("ignore")
    for name, simulator, truth in problems():
        kinds = {
            "emulate": [emulated(simulator, runs) for runs in BUDGETS],
            "isotropic": [fitted(simulator, level) for level in (2, 3)],
        }
        for kind, models in kinds.items():
            results = []
            for model in models:
                low, high = map(torch.stack, analysis.sobol_intervals(model))
                held = int(((low <= truth) & (truth <= high)).sum())
                widest = (high - low).max()
                results.append(f"{len(model.grid)} runs: {held}/{truth.numel()}, {widest:.1g}")
            print(f"{name}, {kind} (held, widest):", "; ".join(results), flush=True)


if __name__ == "__main__":
    main()
