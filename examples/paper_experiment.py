"""The numerical experiment of Addy and Teckentrup, carried on past the breakdown of Cholesky.

Random sums of 20 kernels with lengthscales 2^0, 2^1, ... are interpolated on the paper's four
kinds of design, and on a fifth that is not the paper's: `design_for`.
"""

import argparse
import itertools
import time

import matplotlib.pyplot as plt
import torch

from gpsparse import SparseGrid, SparseGridGP, SparseGridKernel, design_for

OURS = "design_for (ours, not the paper's)"
ALPHA, TERMS, REALISATIONS, TEST_POINTS = 0.5, 20, 10, 100


def designs(nu):
    """The arguments of `SparseGrid` for each kind of design."""
    penalties, weights = torch.arange(len(nu)), nu - ALPHA + 1
    # The paper tunes the smoother axes only when they are also the longer ones.
    tuning = 2 * (nu > nu[0])
    return {
        "DASG": {"weights": weights, "penalties": penalties, "tuning": tuning},
        "LISG": {"penalties": penalties},
        "ASG": {"weights": weights},
        "ISG": {},
    }


def random_functions(nu):
    """A function from points (n, d) to all realisations, (n, REALISATIONS)."""
    dim = len(nu)
    kernel = SparseGridKernel(SparseGrid(dim, 0, penalties=range(dim)), nu).requires_grad_(False)
    centres = torch.rand(REALISATIONS, TERMS, dim, dtype=torch.float64) - 0.5
    weights = 5**0.5 * torch.randn(REALISATIONS, TERMS, 1, dtype=torch.float64)
    return lambda x: torch.cat([kernel(x, c).to_dense() @ w for c, w in zip(centres, weights)], 1)


def cholesky_fails(grid, nu):
    """Whether float64 Cholesky fails on a one-dimensional matrix that Algorithm 1 needs."""
    for top, smoothness, penalty in zip(grid.levels.amax(0).tolist(), nu, grid.penalties):
        # A failure at level 11 implies one at every later level, which has the same leading block.
        axis = SparseGrid(1, 0, penalties=penalty)
        for level in range(min(top, 4), min(top, 11) + 1):
            nodes = SparseGrid(1, level).points.sort(0).values
            with torch.no_grad():
                gram = SparseGridKernel(axis, smoothness)(nodes).to_dense()
            if torch.linalg.cholesky_ex(gram).info:
                return True
    return False


def relative_error(function, nu, grid, x):
    """Averaged over the realisations."""
    truth = function(x)
    with torch.no_grad():
        mean = SparseGridGP(grid, function(grid.points), nu=nu).eval()(x).mean
    return ((mean - truth).norm(dim=0) / truth.norm(dim=0)).mean().item()


def curve(function, nu, arguments, x, max_points):
    """(N, mean relative error, whether Cholesky has failed) at rising levels."""
    rows = []
    for level in itertools.count():
        grid = SparseGrid(len(nu), level, **arguments)
        if rows and len(grid) == rows[-1][0]:
            continue
        error = relative_error(function, nu, grid, x)
        rows.append((len(grid), error, bool(rows and rows[-1][2]) or cholesky_fails(grid, nu)))
        if len(grid) > max_points:
            return rows


def compare(ax, function, nu, x, dasg):
    """Draw `design_for` with each DASG's number of points, and print what it gains."""
    grids = [design_for(2.0 ** torch.arange(len(nu)), nu, max_points=size) for size, *_ in dasg]
    errors = [relative_error(function, nu, grid, x) for grid in grids]
    ax.loglog([len(grid) for grid in grids], errors, "k*-", markersize=5, label=OURS)
    at = next((i for i, (size, *_) in enumerate(dasg) if size > 5000), -1)
    print(
        f"        design_for: error {errors[at]:.1e} at N = {len(grids[at]):,}, "
        f"{dasg[at][1] / errors[at]:,.0f} times less than DASG's at N = {dasg[at][0]:,}",
        flush=True,
    )


def draw(ax, label, rows):
    sizes, errors, failed = zip(*rows)
    last = failed.count(False) - 1
    (line,) = ax.loglog(sizes[: last + 1], errors[: last + 1], ".-", label=label)
    if any(failed):
        ax.loglog(sizes[last:], errors[last:], ".:", color=line.get_color())
        ax.plot(sizes[last], errors[last], "x", color=line.get_color(), markersize=11, mew=2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at 100 points, not 100,000")
    parser.add_argument("--output", default="paper_experiment.png")
    options = parser.parse_args()
    torch.manual_seed(0)
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained", sharey=True)
    start = time.perf_counter()
    for ax, (pair, dim) in zip(axes.flat, itertools.product([(1.5, 2.5), (2.5, 1.5)], [4, 8, 16])):
        nu = torch.tensor(pair, dtype=torch.float64).repeat_interleave(dim // 2)
        function, x = random_functions(nu), torch.rand(TEST_POINTS, dim, dtype=torch.float64) - 0.5
        curves = {}
        for label, arguments in designs(nu).items():
            curves[label] = rows = curve(
                function, nu, arguments, x, 100 if options.quick else 100_000
            )
            draw(ax, label, rows)
            reached = max(size for size, _, failed in rows if not failed)
            print(
                f"[{time.perf_counter() - start:3.0f} s] d = {dim:2}, nu = {pair}, {label:4}: "
                f"error {rows[-1][1]:.1e} at N = {rows[-1][0]:,}; Cholesky reaches N = {reached:,}",
                flush=True,
            )
        compare(ax, function, nu, x, curves["DASG"])
        ax.set(title=f"d = {dim}, ν = {pair}", xlabel="N")
    for ax in axes[:, 0]:
        ax.set_ylabel("relative L² error")
    axes[0, 2].plot([], [], "x:", color="0.4", label="float64 Cholesky stops")
    axes[0, 2].legend(loc="lower left")
    figure.savefig(options.output, dpi=90)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
