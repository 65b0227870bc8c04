"""A surrogate of a diffusion solver with 50 random inputs.

-div(a grad u) = 1 on the unit square, with u = 0 on the boundary, by finite volumes. The
coefficient is log a(s) = Σₖ xₖ k^-1.5 cos(π iₖ s₁) cos(π jₖ s₂), with x uniform on [-1, 1]^50. The
output is the mean of u.
"""

import argparse
import itertools
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from gpsparse import analysis, emulate

INPUTS, CELLS = 50, 32

centres = (np.arange(CELLS) + 0.5) / CELLS
waves = sorted(itertools.product(range(9), repeat=2), key=lambda pair: np.hypot(*pair))[
    1 : INPUTS + 1
]
MODES = np.stack(
    [
        k**-1.5 * np.outer(np.cos(np.pi * i * centres), np.cos(np.pi * j * centres)).ravel()
        for k, (i, j) in enumerate(waves, 1)
    ]
)
# Differences across each face of the mesh, and the mean of the cells beside it.
steps, identity = np.diff(np.eye(CELLS + 2), axis=0)[:, 1:-1], np.eye(CELLS)
DIFFERENCE = scipy.sparse.csr_array(np.vstack([np.kron(steps, identity), np.kron(identity, steps)]))


def solve(inputs):
    resistance = abs(DIFFERENCE) @ np.exp(-inputs @ MODES) / 2
    stiffness = DIFFERENCE.T @ scipy.sparse.diags_array(CELLS**2 / resistance) @ DIFFERENCE
    return scipy.sparse.linalg.spsolve(stiffness.tocsc(), np.ones(CELLS**2)).mean()


def simulator(x):
    return torch.tensor([solve(row) for row in x.numpy()])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=4000)
runs = parser.parse_args().runs

start = time.perf_counter()
model = emulate(simulator, [-1] * INPUTS, [1] * INPUTS, max_points=runs)
seconds = time.perf_counter() - start
print(f"{model.history.points[-1]:,} solves and the surrogate took {seconds:.0f} s")

torch.manual_seed(0)
x = 2 * torch.rand(runs // 8, INPUTS, dtype=torch.float64) - 1
start = time.perf_counter()
truth = simulator(x)
solved = time.perf_counter()
with torch.no_grad():
    posterior = model(x)
    errors, deviations = posterior.mean - truth, posterior.stddev
speed_up = (solved - start) / (time.perf_counter() - solved)
print(f"relative error {errors.norm() / truth.norm():.1e} at {len(x)} held-out points")
print(f"95% intervals cover {(errors.abs() <= 1.96 * deviations).double().mean():.0%}")
print(f"means with variances are {speed_up:.0f} times as fast as the solver")

mean, variance = analysis.integral(model)
print(f"expected output {mean:.7f} ± {variance.sqrt():.1e}")
indices = analysis.sobol_indices(model)
for k in indices.total.argsort(descending=True)[:5].tolist():
    print(
        f"mode {waves[k]}: first order {indices.first_order[k]:.4f}, total {indices.total[k]:.4f}"
    )
