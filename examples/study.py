"""A hyperparameter study: a pilot design, a fit, and the anisotropic design that it suggests.

Pass a file name to save the plots too.
"""

import sys

import matplotlib.pyplot as plt
from simulators import BOREHOLE

from gpsparse import SparseGrid, SparseGridGP, analysis, fit, plot

f, names = BOREHOLE.function, BOREHOLE.names

pilot = SparseGrid(8, 2, **BOREHOLE.box)
pilot_model = SparseGridGP(pilot, f(pilot.points))
result = fit(pilot_model, names=names)
print(result, end="\n\n")

isotropic = SparseGrid(8, 4, **BOREHOLE.box)
anisotropic = result.next_grid(max_points=len(isotropic))
for label, grid in (("isotropic", isotropic), ("suggested", anisotropic)):
    model = pilot_model.with_data(grid, f(grid.points))
    fit(model)
    print(f"{label} design, {len(grid):,} runs: relative error {BOREHOLE.error(model):.1e}")

if len(sys.argv) > 1:
    figure, axes = plt.subplots(2, 4, figsize=(17, 8), layout="constrained")
    plot.lengthscales(result, ax=axes[0, 0])
    for axis in (0, 1, 6):
        plot.scan(analysis.scan_penalties(pilot_model, axis), names=names, ax=axes[0, 1])
    plot.scan(
        analysis.scan_penalties(pilot_model, (0, 6), range(-2, 7)), names=names, ax=axes[0, 2]
    )
    plot.slice(pilot_model, 1, names=names, ax=axes[0, 3])
    plot.design(result.next_grid(max_points=600), (0, 6), names=names, ax=axes[1, 0])
    plot.design(anisotropic, (6, 3), names=names, ax=axes[1, 1])
    plot.sobol(analysis.sobol_indices(model), names=names, ax=axes[1, 2])
    plot.leave_one_out(analysis.leave_one_out(model), ax=axes[1, 3])
    figure.savefig(sys.argv[1], dpi=90)
