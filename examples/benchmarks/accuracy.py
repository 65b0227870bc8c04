"""Accuracy per simulator run: `emulate` beside a dense GP on as many Sobol' points.

Errors are relative L² errors at 4,000 random points. "Ratio" is ours over the dense GP's. "Width"
is the median half-width of the 95% intervals over the 95th percentile of the absolute error.
"""

import argparse
import itertools
import math
import statistics
import warnings
from functools import cache

import scipy.optimize
import torch
from functions import ENGINEERING, FUNCTIONS, OTHERS
from held_out import HELD_OUT
from solvers import SOLVERS

from gpsparse import emulate

TEST_POINTS = 4000


def emulated(simulator, runs, **arguments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The simulator has noise")
        return emulate(
            simulator.function, **simulator.box, max_points=runs, progress=False, **arguments
        )


@cache
def test_set(simulator):
    x = simulator.sample(TEST_POINTS)
    return x, simulator.function(x)


def matern(squared):
    r = (5 * squared).clamp_min(1e-30).sqrt()
    return (1 + r + r * r / 3) * torch.exp(-r)


def gaussian(squared):
    return torch.exp(-squared / 2)


def dense_errors(simulator, budgets, points=None):
    """The better of two kernels, on Sobol' points by default.

    Lengthscales and a nugget are fitted on the first 500 points.
    """
    lower, upper = torch.tensor([simulator.lower, simulator.upper], dtype=torch.float64)
    x = torch.quasirandom.SobolEngine(len(lower), True, 0).draw(max(budgets), dtype=torch.float64)
    x = x if points is None else (points - lower) / (upper - lower)
    y, (test, truth) = simulator.function(lower + (upper - lower) * x), test_set(simulator)
    test, centre = (test - lower) / (upper - lower), y[:500].mean()

    def covariance(kernel, logs, a, b):
        a, b = ((points - 0.5) / logs[1:].exp() for points in (a, b))
        return kernel(a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T)

    def conditioned(kernel, logs, count):
        gram = covariance(kernel, logs, x[:count], x[:count])
        factor = torch.linalg.cholesky(gram + logs[0].exp() * torch.eye(len(gram), dtype=x.dtype))
        return factor, torch.cholesky_solve((y[:count] - centre)[:, None], factor)[:, 0]

    def loss(values, kernel):
        logs = torch.tensor(values, requires_grad=True)
        factor, weights = conditioned(kernel, logs, 500)
        value = ((y[:500] - centre) @ weights).log() + 2 * factor.diag().log().mean()
        return value.item(), torch.autograd.grad(value, logs)[0].numpy()

    errors = []
    for kernel in (matern, gaussian):
        start, bounds = (
            [-12.0] + [0.0] * len(lower),
            [(math.log(1e-11), 0)] + [(-3, 7)] * len(lower),
        )
        found = scipy.optimize.minimize(
            loss, start, (kernel,), jac=True, bounds=bounds, options={"maxiter": 80}
        )
        logs = torch.tensor(found.x)
        means = (
            covariance(kernel, logs, test, x[:n]) @ conditioned(kernel, logs, n)[1] for n in budgets
        )
        errors.append([float((centre + mean - truth).norm() / truth.norm()) for mean in means])
    return list(map(min, *errors))


@torch.no_grad()
def scores(simulator, model):
    """Error, coverage and width. The intervals are for a run, so they include any noise."""
    x, truth = test_set(simulator)
    posterior = model.likelihood(model(x))
    errors, widths = (posterior.mean - truth).abs(), 1.96 * posterior.stddev
    covered, width = (errors <= widths).double().mean(), widths.median() / errors.quantile(0.95)
    return float(errors.norm() / truth.norm()), float(covered), float(width)


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(functions=FUNCTIONS, budgets=(500, 2000)):
    headings = [(f"{runs:,} runs", "Ratio", "Coverage", "Width") for runs in budgets]
    print_row("Simulator", "d", *itertools.chain(*headings))
    rows = []
    for name, simulator in functions.items():
        cells, figures = [], []
        for runs, dense in zip(budgets, dense_errors(simulator, budgets)):
            error, coverage, width = scores(simulator, emulated(simulator, runs))
            figures += [error, error / dense]
            cells += [f"{error:.1e}", f"{error / dense:.2g}", f"{coverage:.0%}", f"{width:.2g}"]
        print_row(name, len(simulator.lower), *cells)
        rows.append(figures)
    means = map(statistics.geometric_mean, zip(*rows))
    print_row("geometric mean", "", *(f"{e:.1e} | {r:.2g} | |" for e, r in zip(means, means)))


def solvers():
    table(SOLVERS)


def held_out():
    table(HELD_OUT)


def same_points():
    """How much of the gap on real solvers is the design's: the dense GP is given our points."""
    ours, theirs = [], []
    for simulator in (SOLVERS | HELD_OUT).values():
        model, (dense,) = emulated(simulator, 500), dense_errors(simulator, [500])
        ours.append(scores(simulator, model)[0] / dense)
        theirs.append(dense_errors(simulator, [500], model.grid.points)[0] / dense)
    ours, theirs = map(statistics.geometric_mean, (ours, theirs))
    print(f"Ratio at 500 runs: ours {ours:.2f}, the dense GP's on our points {theirs:.2f}")


def others():
    table(OTHERS, budgets=(2000,))


def large():
    for name, simulator in ENGINEERING.items():
        error = scores(simulator, emulated(simulator, 10_000))[0]
        print(f"{name}, 10,000 runs: {error:.1e}", flush=True)


def defaults():
    print_row("Arguments", "Geometric mean error at 1,000 runs", "Least coverage", "Largest width")
    rules = ({"rule": rule} for rule in ("pairs", "boundary", "uniform"))
    for arguments in ({}, {"validation": 0}, {"nu": 2.5}, {"nu": 4.5}, *rules):
        rows = [scores(f, emulated(f, 1000, **arguments)) for f in FUNCTIONS.values()]
        errors, coverages, widths = zip(*rows)
        error = statistics.geometric_mean(errors)
        print_row(arguments, f"{error:.1e}", f"{min(coverages):.0%}", f"{max(widths):.2g}")


if __name__ == "__main__":
    steps = solvers, held_out, same_points, table, others, large, defaults
    parts = {part.__name__: part for part in steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    chosen = parser.parse_args().only
    for name in [chosen] if chosen else parts:
        parts[name]()
