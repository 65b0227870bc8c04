"""`baseline=` on solvers at two resolutions, beside the fine solver alone at equal cost.

A run's cost is taken to be its number of cells or of time steps.
"""

import math
from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve

from gpsparse import emulate

BUDGET = 100


def mean_temperature(cells, p):
    """Of a heated square plate with cold edges, whose log conductivity has six modes."""
    faces, centres = np.linspace(0, 1, cells + 1), (np.arange(cells) + 0.5) / cells

    def conductivity(s, t):
        modes = (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)
        waves = [np.outer(np.cos(np.pi * a * s), np.cos(np.pi * b * t)) for a, b in modes]
        return np.exp(np.tensordot(p, waves, 1))

    step = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells + 1, cells)) * cells
    edges, eye = np.r_[2, np.ones(cells - 1), 2], sparse.eye_array(cells)
    along_s = sparse.kron(step, eye), conductivity(faces, centres) * edges[:, None]
    along_t = sparse.kron(eye, step), conductivity(centres, faces) * edges
    matrix = sum(d.T @ sparse.diags_array(k.ravel()) @ d for d, k in (along_s, along_t))
    return spsolve(matrix.tocsc(), np.ones(cells**2)).mean()


def useless(p):
    return np.sin(40 * p[0] * p[1])


def angle(steps, p):
    """Of a damped pendulum after four seconds, by the semi-implicit Euler method."""
    (theta, length, damping), speed, step = p.tolist(), 0, 4 / steps
    for _ in range(steps):
        speed -= step * (9.81 / length * math.sin(theta) + damping * speed)
        theta += step * speed
    return theta


def outflow(cells, p):
    """The concentration that leaves a tubular reactor with a hot spot, by upwind finite volumes."""
    (peclet, damkohler, order, place, heat), width = p, 1 / cells
    centres, mixing = (np.arange(cells) + 0.5) * width, 1 / (peclet * width)
    rates = width * damkohler * np.exp(heat * np.exp(-(((centres - place) / 0.15) ** 2)))
    bands = np.outer([-mixing, 1 + 2 * mixing, -1 - mixing], np.ones(cells))
    bands[1, [0, -1]] -= mixing
    inflow, c = np.eye(1, cells)[0], np.ones(cells)
    for _ in range(12):  # Newton's method.
        slopes = rates * order * c ** (order - 1)
        jacobian = bands + np.outer([0, 1, 0], slopes)
        c = solve_banded((1, 1), jacobian, inflow + slopes * c - rates * c**order)
    return c[-1]


def compare(name, method, coarse, fine, cheaper, lower, upper):
    run = partial(emulate, lower=lower, upper=upper, method=method, batch_size=None, progress=False)
    half = BUDGET // 2
    models = [
        run(fine, max_points=BUDGET),
        run(fine, max_points=half, baseline=run(coarse, max_points=half * cheaper)),
        run(fine, max_points=BUDGET, baseline=coarse),
        run(fine, max_points=BUDGET, baseline=useless),
    ]
    x = np.random.default_rng(0).uniform(lower, upper, (500, len(lower)))
    truth, errors, cells = np.array([fine(point) for point in x]), [], []
    for prediction in (model.predict(x) for model in models):
        low, high = prediction.quantile([0.025, 0.975]).numpy()
        errors.append(np.linalg.norm(prediction.mean.numpy() - truth) / np.linalg.norm(truth))
        cells.append(f"{errors[-1]:.1e} ({np.mean((low <= truth) & (truth <= high)):.0%})")
    cells.insert(2, f"{errors[1] / errors[0]:.3f}")
    print("|", " | ".join([name, method, *cells]), "|", flush=True)


if __name__ == "__main__":
    print("| Solver | Method | Alone | Equal cost | Ratio | The coarse solver itself | Useless |")
    pendulums = partial(angle, 200), partial(angle, 4000)
    plates = partial(mean_temperature, 8), partial(mean_temperature, 32)
    reactors = partial(outflow, 20), partial(outflow, 400)
    for method in ("grid", "auto"):
        compare("pendulum", method, *pendulums, 20, [0.5, 1, 0.1], [2, 2, 0.6])
        compare("heated plate", method, *plates, 16, [-1] * 6, [1] * 6)
        compare("reactor", method, *reactors, 20, [5, 0.5, 1, 0.2, 0], [50, 3, 2, 0.8, 1.5])
