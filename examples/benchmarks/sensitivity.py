"""The spread and cost of sample paths, and how often `sobol_intervals` hold the true indices."""

import math
import sys
import time
import timeit
import warnings
from pathlib import Path

import torch

from gpsparse import (
    SparseGrid,
    SparseGridGP,
    SparseGridKernel,
    analysis,
    design_for,
    emulate,
    fit,
    refine,
)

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


def intervals_on_simulators():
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


def intervals_on_the_prior(lengthscales, nu, rule, runs):
    """The true functions are 100 draws, on a design with at least twenty times the points."""
    coarse, fine = (design_for(lengthscales, nu, max_points=n, rule=rule) for n in (runs, 6000))
    blocks = dict.fromkeys(map(tuple, coarse.levels.tolist() + fine.levels.tolist()))
    fine = SparseGrid.from_levels(list(blocks), rule=rule)
    kernel = SparseGridKernel(fine, nu).requires_grad_(False)
    kernel.lengthscale = lengthscales
    truth = SparseGridGP(fine, kernel(fine.points).zero_mean_mvn_samples(100).T, nu=nu)
    truth.covar_module.base_kernel.lengthscale = lengthscales
    model = truth.with_data(coarse, truth.train_targets[: len(coarse)])
    indices = torch.stack(analysis.sobol_indices(truth))
    for level in (0.5, 0.95):
        low, high = map(torch.stack, analysis.sobol_intervals(model, level))
        held = ((low <= indices) & (indices <= high)).double().mean()
        print(f"prior, λ = {lengthscales}, {len(coarse)} runs: {level:.0%} hold {held:.0%}")


@torch.no_grad()
def paths_of(name, simulator, model):
    x, paths = simulator.sample(2000), model.sample_paths(100)
    ratios = model.sample_paths(4000)(x[:300]).std(0) / model(x[:300]).stddev
    low, high = ratios.quantile(ratios.new_tensor([0.05, 0.95]))
    outputs = SparseGridGP(
        model.grid, paths(model.grid.points).T, nu=model.covar_module.base_kernel.nu
    ).eval()
    times = [
        min(timeit.repeat(f, timer=time.process_time, number=1))
        for f in (lambda: paths(x), lambda: outputs(x).mean)
    ]
    print(
        f"{name}, {len(model.grid)} runs: paths have {low:.2f} to {high:.2f} of the spread at nine "
        f"points in ten, and cost {times[0] / times[1]:.1f} means"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    for name, simulator in ENGINEERING.items():
        for model in (emulated(simulator, 320), fitted(simulator, 3)):
            paths_of(name, simulator, model)
    intervals_on_the_prior([0.7, 1, 2], 2.5, "leja", 40)
    intervals_on_the_prior([0.7, 1, 3, 20, 200], 2.5, "uniform", 300)
    intervals_on_the_prior([0.5, 1, 30], 1.5, "uniform", 100)
    intervals_on_simulators()
