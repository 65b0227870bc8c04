"""A hyperparameter study: from a pilot fit, by its error bars and expected error, to a next design.

Pass a file name to save the plots too.
"""

import sys

import matplotlib.pyplot as plt
from simulators import BOREHOLE

from gpsparse import SparseGrid, SparseGridGP, analysis, fit, plot, refine

f, names, box = BOREHOLE.function, BOREHOLE.names, BOREHOLE.box

# A small isotropic pilot gives the lengthscales, and the table says how well it fixes them.
pilot = SparseGrid(8, 2, **box)
pilot_model = SparseGridGP(pilot, f(pilot.points))
result = fit(pilot_model, names=names)
print(result, end="\n\n")

# Expected errors are in prior standard deviations, which `scale` turns into the units of y.
scale, goal = pilot_model.covar_module.outputscale.sqrt().item(), 0.02
optimal = result.optimal_grid(tol=goal / scale)
print(f"An expected error of {goal} m³ a year takes {len(optimal):,} runs.\n")

designs = {
    "pilot": pilot,
    "isotropic": SparseGrid(8, 3, **box),
    "suggested": result.next_grid(max_points=len(optimal)),
    "refined": refine(pilot_model, max_points=len(optimal)),
    "optimal": optimal,
}
x = BOREHOLE.sample(2000)
for label, grid in designs.items():
    expected = scale * analysis.expected_error(grid, result.lengthscale, result.nu)
    model = pilot_model.with_data(grid, f(grid.points))
    fit(model)
    found = (model(x).mean - f(x)).square().mean().sqrt().item()
    print(f"{label} design, {len(grid):,} runs: error {expected:.2g} expected, {found:.2g} found")

if len(sys.argv) > 1:
    figure, axes = plt.subplots(2, 4, figsize=(17, 8), layout="constrained")
    plot.lengthscales(result, ax=axes[0, 0])
    for axis in (0, 3, 6):
        plot.scan(analysis.scan_penalties(pilot_model, axis), names=names, ax=axes[0, 1])
    plot.scan(
        analysis.scan_penalties(pilot_model, (0, 6), range(-2, 7)), names=names, ax=axes[0, 2]
    )
    plot.slice(pilot_model, 1, names=names, ax=axes[0, 3])
    plot.expected_error(result.lengthscale, result.nu, tol=goal, scale=scale, ax=axes[1, 0], **box)
    plot.design(optimal, (0, 6), names=names, ax=axes[1, 1])
    plot.sobol(analysis.sobol_indices(model), names=names, ax=axes[1, 2])
    plot.leave_one_out(analysis.leave_one_out(model), ax=axes[1, 3])
    figure.savefig(sys.argv[1], dpi=90)
