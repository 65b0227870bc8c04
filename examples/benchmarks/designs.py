"""How long `design_for` takes with many inputs, and how well standard errors are calibrated."""

import time

import torch

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, design_for, fit

DRAWS = 40


def timing(rule):
    start = time.process_time()
    grid = design_for(1 + torch.arange(1000), max_points=100_000, rule=rule)
    print(f"{len(grid):,} points, 1,000 inputs, {rule}: {time.process_time() - start:.0f} s")


def calibration(grid, nu, exponents):
    truth = torch.tensor(exponents, dtype=torch.float64)
    kernel = SparseGridKernel(grid, nu).requires_grad_(False)
    kernel.lengthscale = 2**truth
    draws = kernel(grid.points).zero_mean_mvn_samples(DRAWS)
    results = [fit(SparseGridGP(grid, y, nu=nu)) for y in draws]
    scores = torch.stack([(r.exponents - truth) / r.standard_errors for r in results])
    print(
        f"{len(grid)} points, {grid.dim} inputs: (fitted − true) / standard error has a root mean "
        f"square of {scores.square().nanmean().sqrt():.2f}; "
        f"{sum(any(result.flags) for result in results)} of {DRAWS} fits have a flag"
    )


if __name__ == "__main__":
    torch.manual_seed(1)
    calibration(SparseGrid(3, 3), 1.5, [0, 1, 2])
    calibration(SparseGrid(4, 4), 2.5, [0, 1, 2, 3])
    calibration(SparseGrid(6, 3, rule="leja"), 2.5, [0, 1, 2, 3, 1, 0])
    for rule in ("uniform", "leja"):
        timing(rule)
