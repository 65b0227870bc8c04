"""`baseline=` on a solver at two resolutions, beside the fine solver alone at equal cost.

A run's cost is taken to be its number of cells, which understates that of the fine solver.
"""

from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

from gpsparse import emulate

COARSE, FINE, BUDGET = 8, 32, 100
BOX = {"lower": [-1] * 6, "upper": [1] * 6}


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


if __name__ == "__main__":
    coarse, fine = partial(mean_temperature, COARSE), partial(mean_temperature, FINE)
    run = partial(emulate, **BOX, method="auto", batch_size=None, progress=False)
    half, cheaper = BUDGET // 2, (FINE // COARSE) ** 2
    models = {
        f"{BUDGET} fine runs": lambda: run(fine, max_points=BUDGET),
        f"{half} fine runs, on a surrogate of {half * cheaper} coarse ones": lambda: run(
            fine, max_points=half, baseline=run(coarse, max_points=half * cheaper)
        ),
        f"{BUDGET} fine runs, on the coarse solver itself": lambda: run(
            fine, max_points=BUDGET, baseline=coarse
        ),
        f"{BUDGET} fine runs, on a useless baseline": lambda: run(
            fine, max_points=BUDGET, baseline=useless
        ),
    }
    x = np.random.default_rng(0).uniform(-1, 1, (500, 6))
    truth = np.array([fine(point) for point in x])
    print("| Model | Error | Coverage |")
    for name, build in models.items():
        prediction = build().predict(x)
        low, high = prediction.quantile([0.025, 0.975]).numpy()
        error = np.linalg.norm(prediction.mean.numpy() - truth) / np.linalg.norm(truth)
        print(f"| {name} | {error:.1e} | {np.mean((low <= truth) & (truth <= high)):.0%} |")
