"""Four tasks that could keep a user waiting, each beside a reference in the same process.

Every timed result is checked. No part takes more than about three minutes.
"""

import argparse
import warnings

import gpytorch
import numpy as np
import torch
from performance import accurate, best, f, heading, random, row

from gpsparse import SparseGrid, SparseGridGP, analysis, emulate, fit_runs


def failures(runs=20_000):
    """A campaign whose simulator fails where its first two inputs are both large."""

    def campaign(dim, share):
        edge, x = 0.5 - share**0.5, random(1000, dim)

        def fails(x):
            return (x[:, :2] > edge).all(1)

        def simulator(x):
            return f(3 * x).masked_fill(fails(x), torch.nan)

        def work():
            with warnings.catch_warnings(action="ignore"):
                return emulate(simulator, [-0.5] * dim, [0.5] * dim, runs, progress=False)

        def check(model):
            nonlocal failed
            failed = len(model.history.failures)
            assert model.history.points[-1] == runs and bool(failed) == bool(share)
            accurate(model(x[~fails(x)]).mean, 3 * x[~fails(x)], 1e-3)

        failed = 0
        return best(work, check=check, repeats=1 if share else 2), failed

    for dim, shares in ((3, (0.1,)), (6, (0.01, 0.1, 0.25))):
        clean, _ = campaign(dim, 0)
        for share in shares:
            seconds, failed = campaign(dim, share)
            work = f"{runs:,} runs at d = {dim}, {share:.0%} of the box failing ({failed:,} runs)"
            row(work, seconds, "none failing", clean)


def intervals():
    """The first output is the same in both models, and so must its intervals be."""

    def seconds(grid, outputs):
        y = torch.stack([f((1 + k / outputs) * grid.points) for k in range(outputs)], 1)
        expected = analysis.sobol_intervals(SparseGridGP(grid, y[:, 0]))

        def check(ends, model):
            (low, high), total = ends, analysis.sobol_indices(model).total
            assert ((low.total <= total) & (total <= high.total)).all()
            assert torch.allclose(high.total[0], expected[1].total, atol=1e-9)

        return best(analysis.sobol_intervals, lambda: (SparseGridGP(grid, y),), check, repeats=3)

    for grid in (SparseGrid(4, 3), SparseGrid(8, 3)):
        work = f"`sobol_intervals` of 200 outputs, d = {grid.dim}, N = {len(grid):,}"
        row(work, seconds(grid, 200), "two outputs", seconds(grid, 2))


def learned(runs=500, dim=8):
    """One point at a time, from a `LearnedGP` and from a sparse grid with as many runs."""

    def each(model, name):
        call, x = getattr(model.predictor(), name), random(2000, dim).requires_grad_()
        posterior = model(x)
        (slopes,) = torch.autograd.grad(posterior.mean.sum(), x)
        expected = {"__call__": posterior.mean, "gradient": slopes, "variance": posterior.variance}
        accurate(posterior.mean, x.detach())
        points = x.detach().numpy()

        def check(values):
            wanted = expected[name].detach().numpy()
            assert np.abs(values - wanted).max() < 1e-4 * np.abs(wanted).max()

        return best(lambda: [call(point) for point in points], check=check, repeats=10) / len(x)

    x = random(runs, dim)
    model = fit_runs(x, f(x), progress=False)
    grid = emulate(f, [-0.5] * dim, [0.5] * dim, runs, progress=False)
    for name in ("__call__", "gradient", "variance"):
        work = f"`p.{name}(x)` of a `LearnedGP`, {runs} runs".replace(".__call__", "")
        row(work, each(model, name), "a sparse grid's", each(grid, name))


def noise(count=1000, variance=1e-4):
    """The time for each variance. That of the many includes their set-up."""
    grid = SparseGrid(7, 6, weights=torch.linspace(0.8, 1, 7))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.Positive()
    )
    likelihood.double().noise = variance
    y = f(grid.points) + variance**0.5 * torch.randn(len(grid))
    model, x = SparseGridGP(grid, y, likelihood=likelihood).eval(), random(count, 7)
    points, singly = iter(x.split(1)), []
    one = best(lambda at: singly.append(at.variance), lambda: (model(next(points)),))

    def check(variances, posterior):
        accurate(posterior.mean, x)
        assert (variances > 0).all()
        assert torch.allclose(variances[: len(singly)], torch.cat(singly), rtol=1e-8, atol=0)

    many = best(lambda at: at.variance, lambda: (model(x),), check, repeats=1) / count
    work = f"Each of {count:,} variances, N = {len(grid):,}, noise variance {variance:g}"
    row(work, many, "one at a time", one)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (failures, intervals, learned, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    chosen = parser.parse_args().only
    heading("Work", "gpsparse", "Against", "Its time", "gpsparse is")
    for name in [chosen] if chosen else parts:
        torch.manual_seed(0)
        parts[name]()
