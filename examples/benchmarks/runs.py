"""`fit_runs` beside a dense GP on the same runs: accuracy, error bars, time and scaling.

"Ratio" is our root mean square error over the dense GP's, and "Reported" is the cross-validated
error over the true one. "Width" is the median half-width of the 95% intervals over the 95th
percentile of the absolute error. Times are CPU seconds.
"""

import argparse
import csv
import resource
import subprocess
import sys
import time
from statistics import geometric_mean, median

import numpy as np
import torch
from dense import dense_gp
from held_out import HELD_OUT
from scipy.stats import qmc
from solvers import SOLVERS

from gpsparse import fit_runs

TEST_POINTS = 2000
HEADINGS = "Ratio", "Reported", "Coverage", "Width", "Seconds", "Dense GP's seconds"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def compare(u, y, test, truth):
    """The figures under `HEADINGS`, for points in the unit box."""
    model, seconds = timed(fit_runs, u, y, progress=False)
    dense, dense_seconds = timed(dense_gp, u, y)
    prediction = model.predict(test)
    low, high = prediction.quantile([0.025, 0.975]).numpy()
    errors = abs(prediction.mean.numpy() - truth)
    return (
        np.linalg.norm(errors) / np.linalg.norm(dense(test) - truth),
        model.errors.item() / np.sqrt(np.mean(errors**2)),
        np.mean((low <= truth) & (truth <= high)),
        np.median(high - low) / 2 / np.quantile(errors, 0.95),
        seconds,
        dense_seconds,
    )


def report(problems):
    """A table with one row for each name and arguments of `compare`."""

    def show(name, ratio, reported, coverage, width, *seconds):
        cells = f"{ratio:.2f}", f"{reported:.2f}", f"{coverage:.0%}", f"{width:.2f}"
        print_row(name, *cells, *(f"{each:.1f}" for each in seconds))

    print_row("Output", *HEADINGS)
    rows = []
    for name, *arguments in problems:
        rows.append(compare(*arguments))
        show(name, *rows[-1])
    summaries = geometric_mean, geometric_mean, min, median, median, median
    show("overall", *(summary(column) for summary, column in zip(summaries, zip(*rows))))


def on_solvers(solvers, runs):
    for name, solver in solvers.items():
        lower, upper = np.array([solver.lower, solver.upper], dtype=float)
        u = qmc.Sobol(len(lower), seed=0).random_base2((runs - 1).bit_length())[:runs]
        test = np.random.default_rng(123).random((TEST_POINTS, len(lower)))
        y, truth = (solver.function(torch.tensor(lower + (upper - lower) * x)) for x in (u, test))
        yield name, u, y.numpy(), test, truth.numpy()


def on_table(path, runs):
    """Columns x_* are inputs and y_* outputs. The first rows are fitted, and the rest test."""
    with open(path, newline="") as file:
        names, *rows = csv.reader(file)
    columns = dict(zip(names, np.array(rows, dtype=float).T))
    x = np.array([column for name, column in columns.items() if name.startswith("x_")]).T
    u, runs = (x - x.min(0)) / np.ptp(x, axis=0), min(runs, 4 * len(x) // 5)
    for name, y in columns.items():
        if name.startswith("y_"):
            yield name, u[:runs], y[:runs], u[runs:], y[runs:]


def ridge(x):
    """Eight inputs, with an oblique kink and a front."""
    kink = abs(x[:, 0] - x[:, 1] * x[:, 2] - 0.3 * x[:, 3])
    return kink * np.exp(x[:, 4]) + np.tanh(8 * (x[:, 5] + x[:, 6] * x[:, 7] - x[:, 0]))


def one_size(runs):
    x, test = np.split(np.random.default_rng(0).random((runs + TEST_POINTS, 8)), [runs])
    model, seconds = timed(fit_runs, x, ridge(x), progress=False)
    error = np.linalg.norm(model.predict(test).mean.numpy() - ridge(test))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB.
    predictor = model.predictor()
    predictor(test[0])
    one_point = timed(list, map(predictor, test))[1] / TEST_POINTS
    error /= np.linalg.norm(ridge(test))
    print_row(
        f"{runs:,}", f"{error:.1e}", f"{seconds:.1f}", f"{peak:.2f}", f"{1e6 * one_point:.0f}"
    )


def scaling():
    """Each size in a process of its own, so that the peak memory is that size's."""
    print_row("Runs", "Relative error", "Seconds", "Peak GiB", "Microseconds for one mean")
    for runs in (500, 2000, 20_000):
        subprocess.run([sys.executable, __file__, "size", "--runs", str(runs)], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", help="solvers, held_out, scaling, size, or the path of a CSV file")
    parser.add_argument("--runs", type=int, default=500)
    part, runs = vars(parser.parse_args()).values()
    if part == "scaling":
        scaling()
    elif part == "size":
        one_size(runs)
    elif part in ("solvers", "held_out"):
        report(on_solvers(SOLVERS if part == "solvers" else HELD_OUT, runs))
    else:
        report(on_table(part, runs))
