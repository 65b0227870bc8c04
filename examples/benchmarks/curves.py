"""Curves and fields as outputs, beside a dense GP on principal components with as many runs.

    python examples/benchmarks/curves.py [--runs 500] [--method auto] [--alone] [problem ...]

Errors are root mean squares over 300 new runs and all outputs, divided by that of the outputs about
their mean curve. Without `--method`, the model is `fit_runs` on the dense GP's own Sobol' points.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import erfc
from scipy.stats import qmc

from gpsparse import emulate, fit_runs

TEST_RUNS, PATHS, COMPONENTS = 300, 100, 16
DAYS, TIMES = np.arange(1.0, 201), np.linspace(0.02, 4, 200)
SQUARE = np.stack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), -1).reshape(-1, 2)


def epidemic(x):
    """The infectious share in an SEIR model with a lockdown, by Runge-Kutta steps of half a day."""
    reproduction, latent, infectious, log_seed, lockdown, cut = x.T

    def rates(day, state):
        susceptible, exposed, ill = state
        contact = reproduction / infectious * (1 - cut / (1 + np.exp((lockdown - day) / 2)))
        new = contact * susceptible * ill
        return np.array([-new, new - exposed / latent, exposed / latent - ill / infectious])

    state, curve = np.array([1 - 10**log_seed, 10**log_seed, 0 * cut]), []
    for day in np.arange(0, len(DAYS), 0.5):
        first = rates(day, state)
        second = rates(day + 0.25, state + first / 4)
        third = rates(day + 0.25, state + second / 4)
        state = state + (first + 2 * (second + third) + rates(day + 0.5, state + third / 2)) / 12
        curve.append(state[2])
    return np.array(curve[1::2]).T


def breakthrough(x):
    """A decaying solute's concentration at the end of a column, after a pulse at its inlet."""
    speed, log_dispersion, retardation, decay, duration = x.T[..., None]

    def front(time):
        time = np.maximum(time, 1e-9) / retardation
        return erfc((1 - speed * time) / np.sqrt(4 * 10**log_dispersion * time)) / 2

    return (front(TIMES) - front(TIMES - duration)) * np.exp(-decay * retardation / speed)


def plume(x):
    """The steady concentration downwind of a source, on a map of 100 × 100 places."""
    height, bearing, widening, decay, width = x.T[..., None]
    east, north = SQUARE[:, 0] + 0.1, SQUARE[:, 1] - height
    along = east * np.cos(bearing) + north * np.sin(bearing)
    across = north * np.cos(bearing) - east * np.sin(bearing)
    variance = width**2 + widening * np.logaddexp(0, 20 * along) / 20
    return np.exp(-(across**2) / (2 * variance) - decay * along) / np.sqrt(variance)


def plate(x):
    """The temperature of a cooling plate, from its slowest modes, at 100 × 100 places."""
    along, across, loss, east, north = x.T[..., None]
    modes = np.pi * np.stack(np.meshgrid(*[np.arange(1, 5)] * 2)).reshape(2, -1)
    sizes = np.sin(modes[0] * east) * np.sin(modes[1] * north)
    sizes *= np.exp(-along * modes[0] ** 2 - across * modes[1] ** 2 - loss)
    return sizes @ np.sin(modes[..., None] * SQUARE.T[:, None]).prod(0)


# The simulator, its inputs' lower and upper ends, and its outputs' coordinates.
PROBLEMS = {
    "epidemic": (epidemic, [1.5, 2, 3, -5, 20, 0], [4, 7, 10, -3, 100, 0.7], DAYS),
    "breakthrough": (breakthrough, [0.7, -3, 1, 0, 0.3], [1.5, -2, 2, 0.5, 1], TIMES),
    "plume": (plume, [0.3, -0.4, 0.002, 0, 0.03], [0.7, 0.4, 0.01, 1.5, 0.06], SQUARE),
    "plate": (plate, [0.04, 0.04, 0, 0.3, 0.3], [0.08, 0.08, 1, 0.7, 0.7], SQUARE),
}


def dense_on_components(u, y, new):
    """A Matérn GP of its own for each leading component, for points in the unit box."""
    from dense import DenseGP, matern

    centred = y - y.mean(0)
    scores = np.linalg.eigh(centred @ centred.T)[1][:, -COMPONENTS:].T
    predicted = np.array([DenseGP(u, score, matern, False)(new) for score in scores])
    return y.mean(0) + predicted.T @ (scores @ centred)


def coverages(model, x, y):
    """The shares of values, of peaks and of areas that 95% intervals hold."""
    paths, held = model.sample_paths(PATHS, seed=0), []
    for rows in np.array_split(np.arange(len(x)), y.size // 50_000 + 1):
        low, high = model.predict(x[rows]).quantile([0.025, 0.975]).numpy()
        inside, drawn = [((low <= y[rows]) & (y[rows] <= high)).mean(1)], paths(x[rows]).numpy()
        for summary in (np.max, np.sum):
            low, high = np.quantile(summary(drawn, -1), [0.025, 0.975], axis=0)
            inside.append((low <= summary(y[rows], -1)) & (summary(y[rows], -1) <= high))
        held.append(inside)
    return np.concatenate(held, 1).mean(1)


def compare(name, runs, method, alone):
    f, lower, upper, coordinates = PROBLEMS[name]
    u = qmc.Sobol(len(lower), seed=0).random_base2((runs - 1).bit_length())[:runs]
    new = np.random.default_rng(1).random((TEST_RUNS, len(lower)))
    x, x_new = qmc.scale(u, lower, upper), qmc.scale(new, lower, upper)
    y, y_new, start = f(x), f(x_new), time.process_time()
    if method:
        with tempfile.TemporaryDirectory() as folder:
            options = {"method": method, "checkpoint": Path(folder) / "runs.jsonl"}
            options |= {"outputs": coordinates, "batch_size": runs, "progress": False}
            model = emulate(lambda x: f(np.asarray(x)), lower, upper, runs, **options)
    else:
        model = fit_runs(x, y, outputs=coordinates, progress=False)
    seconds, memory = time.process_time() - start, resource.getrusage(0).ru_maxrss / 1e6

    def relative(errors):
        return np.sqrt(np.mean(errors**2) / y_new.var(0).mean())

    error = relative(model.predict(x_new).mean.numpy() - y_new)
    own = relative(model.errors.numpy()) if hasattr(model, "errors") else np.nan
    rival = np.nan if alone else relative(dense_on_components(u, y, new) - y_new)
    values, peaks, areas = coverages(model, x_new, y_new)
    print(
        f"{name}: {repr(model).splitlines()[0]}\n"
        f"  error {error:.2g}, own estimate {own:.2g}, dense GP {rival:.2g}\n"
        f"  intervals hold {values:.0%} of values, {peaks:.0%} of peaks, {areas:.0%} of areas\n"
        f"  {seconds:.0f} s of CPU, and {memory:.1f} GB at the process's peak so far",
        flush=True,
    )
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--method", choices=["auto", "learned", "grid"])
    parser.add_argument("--alone", action="store_true", help="leave out the dense GP")
    arguments = parser.parse_args()
    for problem in arguments.problems:
        compare(problem, arguments.runs, arguments.method, arguments.alone)
