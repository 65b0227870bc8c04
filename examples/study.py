"""A hyperparameter study: a pilot design, a fit, and the anisotropic design that it suggests.

Pass a file name to save the plots too.
"""

import sys

import matplotlib.pyplot as plt
from simulators import PISTON

from gpsparse import SparseGrid, SparseGridGP, analysis, fit, plot, refine

f, names = PISTON.function, PISTON.names

pilot = SparseGrid(7, 2, **PISTON.box)
pilot_model = SparseGridGP(pilot, f(pilot.points))
result = fit(pilot_model, names=names)
print(result, end="\n\n")

isotropic = SparseGrid(7, 4, **PISTON.box)
anisotropic = result.next_grid(max_points=len(isotropic))
adaptive = refine(pilot_model, max_points=len(isotropic))
for label, grid in (("isotropic", isotropic), ("suggested", anisotropic), ("refined", adaptive)):
    model = pilot_model.with_data(grid, f(grid.points))
    fit(model)
    print(f"{label} design, {len(grid):,} runs: relative error {PISTON.error(model):.1e}")

if len(sys.argv) > 1:
    figure, axes = plt.subplots(2, 4, figsize=(17, 8), layout="constrained")
    plot.lengthscales(result, ax=axes[0, 0])
    for axis in (0, 1, 4):
        plot.scan(analysis.scan_penalties(pilot_model, axis), names=names, ax=axes[0, 1])
    plot.scan(
        analysis.scan_penalties(pilot_model, (0, 1), range(-2, 7)), names=names, ax=axes[0, 2]
    )
    plot.slice(pilot_model, 1, names=names, ax=axes[0, 3])
    plot.design(isotropic, (1, 5), names=names, ax=axes[1, 0])
    plot.design(anisotropic, (1, 5), names=names, ax=axes[1, 1])
    plot.sobol(analysis.sobol_indices(model), names=names, ax=axes[1, 2])
    plot.leave_one_out(analysis.leave_one_out(model), ax=axes[1, 3])
    figure.savefig(sys.argv[1], dpi=90)
