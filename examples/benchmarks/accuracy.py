"""Accuracy per simulator run: `emulate` beside a dense GP on as many Sobol' points.

Errors are ‖error‖ / ‖f‖ at 2,000 random points. "Ratio" is ours over the dense GP's, and "Reported"
is `history.errors[-1]` over the true error. "Width" is the median half-width of the 95% intervals
over the 95th percentile of the absolute error.
"""

import argparse
import pickle
import re
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import torch
from dense import dense_gp
from functions import ENGINEERING, FUNCTIONS, OTHERS
from held_out import HELD_OUT
from scipy.stats import qmc
from solvers import SOLVERS

from gpsparse import emulate

TEST_POINTS = 2000
ROUGH = "corner peak", "robot arm", "Genz continuous", "Sobol' G"
SMOOTH = {name: function for name, function in FUNCTIONS.items() if name not in ROUGH}
SETS = {
    "solvers": SOLVERS,
    "held_out": HELD_OUT,
    "smooth": SMOOTH,
    "rough": {name: FUNCTIONS[name] for name in ROUGH},
    "engineering": ENGINEERING,
    "others": OTHERS,
}


def remembered(folder, key, compute):
    """The test values and the dense GP's errors take most of the time, and never change."""
    if folder is None:
        return compute()
    path = folder / re.sub(r"\W+", "_", key, flags=re.ASCII)
    if not path.exists():
        folder.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def in_box(simulator, u):
    lower, upper = np.array([simulator.lower, simulator.upper], dtype=float)
    return torch.tensor(lower + (upper - lower) * u)


def test_set(simulator):
    """Points in the unit box, and their values."""
    u = np.random.default_rng(123).random((TEST_POINTS, len(simulator.lower)))
    return u, simulator.function(in_box(simulator, u)).numpy()


def dense_error(simulator, runs, test):
    u = qmc.Sobol(len(simulator.lower), seed=0).random_base2((runs - 1).bit_length())[:runs]
    model = dense_gp(u, simulator.function(in_box(simulator, u)).numpy())
    return np.linalg.norm(model(test[0]) - test[1]) / np.linalg.norm(test[1])


def scores(simulator, runs, test, **arguments):
    """The kind of model, its error, then "Reported", coverage, "Width" and CPU seconds."""
    start, (u, truth) = time.process_time(), test
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        options = {"max_points": runs, "progress": False, **simulator.box, **arguments}
        model = emulate(simulator.function, **options)
    seconds, prediction = time.process_time() - start, model.predict(in_box(simulator, u))
    low, high = prediction.quantile([0.025, 0.975]).numpy()
    errors = abs(prediction.mean.numpy() - truth)
    error = np.linalg.norm(errors) / np.linalg.norm(truth)
    return (
        "grid" if hasattr(model, "grid") else "learned",
        error,
        model.history.errors[-1] / error,
        np.mean((low <= truth) & (truth <= high)),
        np.median(high - low) / 2 / np.quantile(errors, 0.95),
        seconds,
    )


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(simulators, runs, rival, cache, **arguments):
    def show(name, dim, kind, error, ratio, reported, coverage, width, seconds):
        cells = f"{error:.1e}", f"{ratio:.2g}", f"{reported:.2g}", f"{coverage:.0%}", f"{width:.2g}"
        print_row(name, dim, kind, *cells, f"{seconds:.0f}")

    print_row(
        *["Simulator", "d", "Model", "Error", "Ratio", "Reported", "Coverage", "Width", "Seconds"]
    )
    rows = []
    for name, simulator in simulators.items():
        test = remembered(cache, name, partial(test_set, simulator))
        if rival == "grid":
            theirs = scores(simulator, runs, test)[1]
        else:
            theirs = remembered(
                cache, f"{name} {runs}", partial(dense_error, simulator, runs, test)
            )
        kind, error, *rest = scores(simulator, runs, test, **arguments)
        rows.append((error, error / theirs, *rest))
        show(name, len(simulator.lower), kind, *rows[-1])
    summaries = geometric_mean, geometric_mean, geometric_mean, min, median, median
    show("overall", "", "", *(summary(column) for summary, column in zip(summaries, zip(*rows))))


def grid_defaults(runs):
    print_row("Arguments", "Geometric mean error", "Least coverage", "Largest width")
    rules = ({"rule": rule} for rule in ("pairs", "boundary", "uniform"))
    for arguments in ({}, {"validation": 0}, {"nu": 2.5}, {"nu": 4.5}, *rules):
        rows = [scores(f, runs, test_set(f), **arguments) for f in FUNCTIONS.values()]
        _, errors, _, coverages, widths, _ = zip(*rows)
        error = geometric_mean(errors)
        print_row(arguments, f"{error:.1e}", f"{min(coverages):.0%}", f"{max(widths):.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*SETS, "defaults"])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--method", choices=["auto", "grid", "learned"], default="auto")
    parser.add_argument("--rival", choices=["dense", "grid"], default="dense")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the dense GP's results")
    given = parser.parse_args()
    if given.part == "defaults":
        grid_defaults(given.runs)
    else:
        table(SETS[given.part], given.runs, given.rival, given.cache, method=given.method)
