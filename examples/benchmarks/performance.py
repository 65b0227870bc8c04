"""Speed and memory beside Tasmanian and dense GPyTorch, on the same points in the same process.

Times are the best of several runs of public calls, on fresh test points or fresh models. Every
timed result is checked. Rows for Tasmanian are skipped if it is not installed.
"""

import argparse
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import torch

from gpsparse import NoiselessLikelihood, SparseGrid, SparseGridGP, SparseGridKernel, emulate, fit

try:
    import Tasmanian
except ImportError:
    Tasmanian = None


class OwnGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood):
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def f(x):
    return torch.cos(x @ (1 / torch.arange(1.0, x.shape[1] + 1, dtype=x.dtype)) + 0.3)


def random(count, dim):
    return torch.rand(count, dim, dtype=torch.float64) - 0.5


def accurate(values, x, tolerance=0.1):
    error = (torch.as_tensor(values).detach().flatten() - f(x)).square().mean().sqrt()
    assert error < tolerance, f"a timed result has a root mean square error of {error:.1e}"


def best(work, prepare=tuple, check=None, repeats=5):
    """The shortest time of `work(*prepare())`, whose result `check` then receives too."""
    times = []
    for _ in range(repeats):
        arguments = prepare()
        start = time.perf_counter()
        result = work(*arguments)
        times.append(time.perf_counter() - start)
        if check:
            check(result, *arguments)
    return min(times)


def predicting(predict, count, dim, repeats=5):
    return best(predict, lambda: (random(count, dim),), accurate, repeats)


def in_turns(*measures, turns=5):
    """The least that each measure gives. Taking turns exposes all to the same passing load."""
    return np.min([[measure() for measure in measures] for _ in range(turns)], axis=0)


def shown(seconds):
    factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{factor * seconds:.3g} {unit}"


def row(work, ours, against, theirs):
    ratio = max(theirs / ours, ours / theirs)
    verdict = f"{ratio:,.{1 if ratio < 10 else 0}f}× {'faster' if theirs > ours else 'slower'}"
    print(f"| {work} | {shown(ours)} | {against} | {shown(theirs)} | {verdict} |", flush=True)


def heading(*cells):
    print("\n|", " | ".join(cells), "|\n" + "|---" * len(cells) + "|")


def own_model(grid):
    return OwnGP(grid.points, f(grid.points), SparseGridKernel(grid), NoiselessLikelihood())


def dense_model(x):
    kernel = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=x.shape[1])
    return OwnGP(x, f(x), kernel, gpytorch.likelihoods.GaussianLikelihood()).double()


def with_variances(model, x):
    posterior = model.likelihood(model(x))
    assert (posterior.variance > 0).all()
    return posterior.mean


def likelihood_step(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    value = mll(model(*model.train_inputs), model.train_targets)
    gradients = torch.autograd.grad(value, list(model.parameters()))
    assert value.isfinite() and all(gradient.isfinite().all() for gradient in gradients)


def tasmanian(dim, level):
    """Timers for conditioning and for 10,000 means. Its box is twice as wide as ours."""

    def unloaded():
        grid = Tasmanian.makeLocalPolynomialGrid(dim, 1, level, 3, "localp-zero")
        return grid, f(torch.from_numpy(grid.getNeededPoints()) / 2)[:, None].numpy()

    grid, y = unloaded()
    grid.loadNeededPoints(y)
    # This rule assumes zero boundary values, so it is checked where it must agree: at its points.
    nodes = grid.getLoadedPoints()[:50]
    accurate(grid.evaluateBatch(nodes), torch.from_numpy(nodes) / 2, 1e-10)
    return (
        partial(best, lambda grid, y: grid.loadNeededPoints(y), unloaded, repeats=2),
        partial(best, grid.evaluateBatch, lambda: (2 * random(10_000, dim).numpy(),), repeats=1),
    )


def with_unequal_lengthscales(grid, y, nu=2.5):
    """As after `fit`. By default, axes have equal lengthscales and so share one factor."""
    model = SparseGridGP(grid, y, nu=nu).eval()
    model.covar_module.base_kernel.lengthscale = 2 ** (grid.penalties + 0.2 * random(1, grid.dim))
    return model


def against_tasmanian(dim, level, nu):
    grid, label = SparseGrid(dim, level), f"d = {dim}, level {level}"
    y = f(grid.points)
    model = SparseGridGP(grid, y, nu=nu).eval()

    first = partial(predicting, lambda x: SparseGridGP(grid, y, nu=nu).eval()(x).mean, 1, dim)
    unequal = partial(predicting, lambda x: with_unequal_lengthscales(grid, y, nu)(x).mean, 1, dim)
    mean = partial(predicting, lambda x: model(x).mean, 10_000, dim)
    if Tasmanian:
        loading, evaluating = tasmanian(dim, level)
        means, evaluating = in_turns(mean, evaluating, turns=2 if dim > 2 else 10)
        first, unequal, loading = in_turns(first, unequal, loading)
        row(f"10,000 means, {label} (N = {len(grid):,})", means, "Tasmanian", evaluating)
        row(f"New model and first prediction, {label}", first, "Tasmanian", loading)
        row("The same, with unequal lengthscales", unequal, "Tasmanian", loading)
    both = partial(predicting, partial(with_variances, model), 10_000, dim)
    means, both = in_turns(mean, both, turns=2)
    if dim > 2:
        side = math.isqrt(len(grid))
        a, b = random(10_000, side), random(side, side)
        row(f"10,000 means, {label}", means, "one GEMM of 2MN flops", best(lambda: a @ b))
    row(f"Means with variances, {label}", both, "means alone", means)


def against_dense():
    grid = SparseGrid(8, 4)
    ours, label = best(likelihood_step, lambda: (own_model(grid),), repeats=20), "N = 6,401"
    with gpytorch.settings.fast_computations(False, False, False):
        dense = best(likelihood_step, lambda: (dense_model(grid.points),), repeats=1)
    row(f"Likelihood and gradient, {label}", ours, "dense GPyTorch", dense)
    matrix = torch.eye(len(grid), dtype=torch.float64) + 0.5
    row(
        f"Likelihood and gradient, {label}",
        ours,
        "one Cholesky",
        best(lambda: torch.linalg.cholesky(matrix), repeats=2),
    )

    grid = SparseGrid(6, 5)

    def ask(model):
        def acquisition(x):
            posterior = model(x.requires_grad_())
            torch.autograd.grad((posterior.mean + posterior.stddev).sum(), x)
            return posterior.mean

        return predicting(acquisition, 1, 6, repeats=10)

    ours = ask(SparseGridGP(grid, f(grid.points)).eval())
    with (
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.fast_pred_var(),
    ):
        dense = dense_model(grid.points).eval()
        dense.likelihood.noise = 2e-4
        with torch.no_grad():
            dense(random(1, 6))
        row(
            f"One point with its gradient, N = {len(grid):,}",
            ours,
            "dense GPyTorch, warm",
            ask(dense),
        )


def against_itself():
    grid = SparseGrid(8, 6)
    y = torch.randn(len(grid), dtype=torch.float64)

    def operator():
        return (SparseGridKernel(grid).requires_grad_(False)(grid.points).evaluate_kernel(),)

    expected = operator()[0].solve(y)

    def agrees(solution, _):
        assert (solution - expected).norm() < 1e-9 * expected.norm()

    ours = best(lambda matrix: matrix.solve(y), operator, agrees)
    row(
        "`solve`, d = 8, level 6",
        ours,
        "Algorithm 1",
        best(lambda m: m.combination_solve(y), operator, agrees, 2),
    )

    def wide(dim, level):
        grid = SparseGrid(dim, level, penalties=logarithmic(dim))
        y = f(grid.points)

        def fresh():
            return SparseGridGP(grid, y).eval(), random(10_000, dim)

        model = fresh()[0]
        first = partial(best, with_variances, fresh, lambda mean, _, x: accurate(mean, x), 1)
        models = model, with_unequal_lengthscales(grid, y)
        return first, *(
            partial(predicting, partial(with_variances, m), 10_000, dim) for m in models
        )

    cases = "first call", "later calls", "later calls with unequal lengthscales"
    for call, *measures in zip(cases, wide(1000, 10), wide(8, 11)):
        ours, narrow = in_turns(*measures)
        row(f"10,000 means with variances, d = 1,000, {call}", ours, "the same at d = 8", narrow)


def logarithmic(dim):
    return [math.ceil(math.log2(j)) for j in range(1, dim + 1)]


def emulated(runs, **arguments):
    return emulate(f, [-0.5] * 8, [0.5] * 8, runs, progress=False, **arguments)


def one_point():
    """An adaptive design of 1,300 points beside Tasmanian's 1,287 Leja points, at d = 8."""

    def each(function, check=None):
        def calls(x):
            return [function(point) for point in x.numpy()]

        return best(calls, lambda: (random(2000, 8),), check) / 2000

    model = emulated(1300, validation=0)
    p, against, theirs = model.predictor(), "`model(x).mean`", None
    if Tasmanian:
        grid = Tasmanian.makeSequenceGrid(8, 1, 5, "level", "leja")
        grid.setDomainTransform(np.array([[-0.5, 0.5]] * 8))
        grid.loadNeededPoints(f(torch.from_numpy(grid.getNeededPoints()))[:, None].numpy())
        against = "Tasmanian's `evaluate`"
        theirs = each(grid.evaluate, lambda values, x: accurate(np.array(values), x))
    through_torch = predicting(lambda x: model(x).mean, 1, 8, repeats=500)
    plain = each(p, accurate)
    row("`p(x)`", plain, against, theirs or through_torch)
    row("`p.gradient(x)`", each(p.gradient), against, theirs or through_torch)
    row("`p.variance(x)`", each(p.variance), against, theirs or through_torch)
    row("`model(x).mean`", through_torch, "`p(x)`", plain)
    added = random(50, 8)
    q = model.get_fantasy_model(added, f(added)).predictor()
    for name, check in (("__call__", accurate), ("gradient", None), ("variance", None)):
        extra, none = in_turns(*(partial(each, getattr(r, name), check) for r in (q, p)), turns=3)
        row(f"`p.{name}(x)`, 50 extra points".replace(".__call__", ""), extra, "none", none)


def beside_a_busy_core():
    def seconds(threads):
        torch.set_num_threads(threads)
        return best(lambda: emulated(500), repeats=1)

    default = torch.get_num_threads()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            single, usual = in_turns(partial(seconds, 1), partial(seconds, default))
        finally:
            busy.kill()
    work = f"`emulate`, 500 runs at d = 8, {default} threads beside a busy core"
    row(work, usual, "one thread", single)


FIRST_CALLS = """
import time, torch
from gpsparse import SparseGrid, SparseGridGP, fit
grid = SparseGrid(4, 3)
model, x = SparseGridGP(grid, grid.points.sum(1).sin()), torch.zeros(1, 4)
many = torch.zeros(10**6, 4)
later = "model(many).mean", "model(many).variance", "model.predictor()(x)"
for call in ("fit(model)", "model(x).variance", *later):
    start = time.perf_counter()
    eval(call)
    print(call, time.perf_counter() - start)
"""


def twice_from_an_empty_cache(*arguments):
    """The output of a Python command, and its time, for a first run and for a later one."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for _ in range(2):
            start = time.perf_counter()
            output = subprocess.check_output(
                [sys.executable, *arguments], env=environment, text=True
            )
            yield output, time.perf_counter() - start


def compiling():
    heading("Work", "Empty cache", "Later processes")
    quickstart = Path(__file__).parents[1] / "quickstart.py"
    runs = [[seconds for _, seconds in twice_from_an_empty_cache(quickstart)] for _ in range(3)]
    print("| The quickstart, as a whole process |", " | ".join(map(shown, np.min(runs, 0))), "|")
    outputs = (output.splitlines() for output, _ in twice_from_an_empty_cache("-c", FIRST_CALLS))
    for cold, warm in zip(*outputs):
        times = (shown(float(line.split()[1])) for line in (cold, warm))
        print(f"| `{cold.split()[0]}` |", " | ".join(times), "|")


def whole_job(dim, level, penalties=None, step=True):
    """A user's own `ExactGP`, from the grid to predictions."""
    start = time.perf_counter()
    rules = {None: 0, "j − 1": range(dim), "⌈log₂ j⌉": logarithmic(dim)}
    grid = SparseGrid(dim, level, penalties=rules[penalties])
    model = own_model(grid)
    build = time.perf_counter() - start
    likelihood = shown(best(likelihood_step, lambda: (own_model(grid),), repeats=2)) if step else ""
    model.eval()
    predict = predicting(lambda x: with_variances(model, x), 10_000, dim, repeats=2)
    design = f"{dim:,}", str(level), penalties or "0", f"{len(grid):,}"
    return *design, shown(build), likelihood, shown(predict)


def largest_fit(dim, level):
    start = time.perf_counter()
    grid = SparseGrid(dim, level, size_limit=4e7)
    model = SparseGridGP(grid, f(grid.points))
    built = time.perf_counter()
    assert fit(model).converged
    fitted, x = time.perf_counter(), random(10_000, dim)
    means = with_variances(model, x)
    times = np.diff([start, built, fitted, time.perf_counter()])
    error = (means - f(x)).square().mean().sqrt()
    return str(dim), str(level), f"{len(grid):,}", *map(shown, times), f"{error:.1e}"


def many_points(count, autograd):
    grid = SparseGrid(8, 4)
    model = SparseGridGP(grid, f(grid.points)).eval()
    with torch.set_grad_enabled(autograd):
        seconds = predicting(lambda x: with_variances(model, x), count, 8, repeats=2)
    return f"{count:,}", "on" if autograd else "off", shown(seconds)


def noisy(variance):
    grid = SparseGrid(7, 6, weights=torch.linspace(0.8, 1, 7))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.Positive()
    )
    likelihood.double().noise = variance
    y = f(grid.points) + variance**0.5 * torch.randn(len(grid))
    model, x = SparseGridGP(grid, y, likelihood=likelihood).eval(), random(1, 7)
    start = time.perf_counter()
    posterior = model(x)
    middle = time.perf_counter()
    assert (posterior.variance > 0).all()
    each = (time.perf_counter() - middle) / len(x)
    accurate(posterior.mean, x, 0.2)
    return f"{variance:g}", f"{len(grid):,}", shown(middle - start), shown(each)


def with_peak_memory(function, *arguments):
    return f"| {' | '.join(function(*arguments))} | {peak_gigabytes():.2f} GB |"


def peak_gigabytes():
    # Unlike getrusage, this forgets the parent process.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_processes(function, jobs, *columns):
    heading(*columns, "Peak memory")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for job in jobs:
            print(pool.submit(with_peak_memory, function, *job).result(), flush=True)


def speed():
    heading("Work", "gpsparse", "Against", "Its time", "gpsparse is")
    for case in ((8, 6, 2.5), (16, 4, 2.5), (2, 12, 1.5)):
        against_tasmanian(*case)
    against_itself()
    beside_a_busy_core()


def dense():
    heading("Work", "gpsparse", "Against", "Its time", "gpsparse is")
    against_dense()


def calls():
    heading("Call", "gpsparse", "Against", "Its time", "gpsparse is")
    one_point()
    compiling()


def scale():
    designs = [
        *((8, level) for level in (6, 7, 8)),
        (8, 9, None, False),
        (100, 12, "j − 1"),
        *((dim, level, "⌈log₂ j⌉") for dim, level in ((8, 11), (100, 10), (1000, 10))),
    ]
    work = "Grid and y", "Likelihood and gradient", "10,000 means and variances"
    in_fresh_processes(whole_job, designs, "d", "Level", "pⱼ", "N", *work)
    counts = [(count, autograd) for count in (10**4, 10**6) for autograd in (False, True)]
    in_fresh_processes(many_points, counts, "Means and variances", "Autograd", "Time")


def largest():
    work = "Grid and y", "`fit`", "10,000 means and variances", "Error"
    in_fresh_processes(largest_fit, [(10, 9)], "d", "Level", "N", *work)


def noise():
    variances = [(1e-1,), (1e-4,), (1e-7,), (1e-10,)]
    in_fresh_processes(noisy, variances, "Noise variance", "N", "Means", "Each variance")


def plot(path="time_against_n.png"):
    """Conditioning and 10,000 means, at d = 8."""
    times = {"gpsparse": {}, "Tasmanian": {}, "dense GPyTorch": {}}
    for level in range(2, 9):
        grid = SparseGrid(8, level)
        y, size = f(grid.points), len(grid)
        times["gpsparse"][size] = predicting(
            lambda x, grid=grid, y=y: SparseGridGP(grid, y).eval()(x).mean, 10_000, 8, 2
        )
        if Tasmanian and level <= 6:
            times["Tasmanian"][size] = sum(measure() for measure in tasmanian(8, level))
        if level <= 4:
            exact = gpytorch.settings.fast_computations(False, False, False)
            with exact, gpytorch.settings.skip_posterior_variances(), torch.no_grad():
                model = dense_model(grid.points).eval()
                model.likelihood.noise = 2e-4
                times["dense GPyTorch"][size] = best(model, lambda: (random(10_000, 8),), repeats=1)
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for label, series in times.items():
        ax.loglog(list(series), list(series.values()), "o-", label=label)
    ax.set(xlabel="N", ylabel="seconds", title="Condition and predict 10,000 means, d = 8")
    ax.legend()
    figure.savefig(path, dpi=100)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, dense, calls, scale, noise, plot)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*parts, "largest"], help="`largest` needs 12 GB")
    chosen = parser.parse_args().only
    torch.manual_seed(0)
    for name in [chosen] if chosen else parts:
        parts.get(name, largest)()
