"""An exact surrogate of the borehole simulator, in its own units."""

import math
import time

import torch

from gpsparse import SparseGrid, SparseGridGP, fit

NAMES = ["rw", "r", "Tu", "Hu", "Tl", "Hl", "L", "Kw"]
LOWER = torch.tensor([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855], dtype=torch.float64)
UPPER = torch.tensor([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045], dtype=torch.float64)


def borehole(x):
    """Water flow through a borehole, in m³ a year, at points (n, 8)."""
    rw, r, tu, hu, tl, hl, length, kw = x.unbind(-1)
    log_ratio = torch.log(r / rw)
    resistance = 1 + 2 * length * tu / (log_ratio * rw**2 * kw) + tu / tl
    return 2 * math.pi * tu * (hu - hl) / (log_ratio * resistance)


start = time.perf_counter()
grid = SparseGrid(dim=8, level=5, lower=LOWER, upper=UPPER)
model = SparseGridGP(grid, borehole(grid.points))
print(fit(model, names=NAMES))

torch.manual_seed(0)
x = LOWER + (UPPER - LOWER) * torch.rand(10_000, 8, dtype=torch.float64)
with torch.no_grad():
    posterior = model(x)
    errors = posterior.mean - borehole(x)
    covered = errors.abs() <= 1.96 * posterior.stddev

print(f"\nN = {len(grid):,} runs; fitted and predicted in {time.perf_counter() - start:.1f} s")
print(f"held-out relative error: {errors.norm() / borehole(x).norm():.1e}")
print(f"95% intervals cover {covered.double().mean():.1%} of {len(x):,} held-out points")
