"""`emulate(inputs=...)` beside OpenTURNS's sparse polynomial chaos, at equal numbers of runs.

    python examples/benchmarks/inputs.py [--runs 400] [problem ...]

Errors are root mean squares under the inputs' law, over the output's standard deviation.
"""

import argparse
import importlib
import warnings

import numpy as np
import openturns as ot
import torch
import uqtestfuns
from scipy import stats

from gpsparse import emulate

TEST_POINTS, DEGREES = 20_000, (3, 5, 7)


def truncated_normal(mean, deviation, lower, upper):
    return stats.truncnorm((lower - mean) / deviation, (upper - mean) / deviation, mean, deviation)


# By the names that UQTestFuns and OpenTURNS give them, and with their parameters.
FAMILIES = {
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "normal": stats.norm,
    "lognormal": lambda mean, deviation, shift=0: stats.lognorm(deviation, shift, np.exp(mean)),
    "gumbel": stats.gumbel_r,
    "truncatednormal": truncated_normal,
}


def from_uqtestfuns(name):
    f = getattr(uqtestfuns, name)()
    laws = [FAMILIES[m.distribution](*m.parameters) for m in f.prob_input.marginals]
    return f, laws


def from_openturns(module, name):
    case = getattr(importlib.import_module(f"openturns.usecases.{module}"), name)()
    joint = getattr(case, "inputDistribution", None) or case.distribution
    marginals = [joint.getMarginal(j).getImplementation() for j in range(joint.getDimension())]
    laws = [FAMILIES[m.getClassName().lower()](*m.getParameter()) for m in marginals]
    return lambda x: np.asarray(case.model(x))[:, 0], laws


PROBLEMS = {
    "speed reducer shaft": lambda: from_uqtestfuns("RSSpeedReducerShaft"),
    "undamped oscillator": lambda: from_uqtestfuns("UndampedOscillator"),
    "damped oscillator": lambda: from_uqtestfuns("DampedOscillator"),
    "borehole": lambda: from_uqtestfuns("Borehole"),
    "sulfur": lambda: from_uqtestfuns("Sulfur"),
    "fire satellite": lambda: from_openturns("fire_satellite", "FireSatelliteModel"),
    "stiffened panel": lambda: from_openturns("stiffened_panel", "StiffenedPanel"),
}


def quantiles(laws, fractions):
    return np.stack([law.ppf(u) for law, u in zip(laws, fractions.T)], 1)


def test_set(f, laws):
    x = quantiles(laws, np.random.default_rng(0).uniform(size=(TEST_POINTS, len(laws))))
    return x, f(x)


def error(predicted, y):
    return np.sqrt(np.mean((predicted - y) ** 2)) / y.std()


def chaos_variable(law):
    """An input's map to its variable, and that variable's orthogonal polynomials.

    An unbounded input works in its normal score, and a bounded one in its own units.
    """
    lower, upper = law.support()
    if np.isinf(upper - lower):
        return lambda x: stats.norm.ppf(law.cdf(x)), ot.HermiteFactory()
    polynomials = ot.LegendreFactory()
    if law.dist.name != "uniform":
        edges = np.linspace(-1, 1, 101)
        heights = np.diff(law.cdf(np.linspace(lower, upper, 101)))
        polynomials = ot.UniVariateDistributionPolynomialFactory(ot.Histogram(edges, heights))
    return lambda x: 2 * (x - lower) / (upper - lower) - 1, polynomials


def polynomial_chaos(f, laws, runs, x, y):
    """LARS with corrected leave-one-out, on Sobol' points. The test set picks the best degree."""
    maps, families = zip(*map(chaos_variable, laws))

    def standard(points):
        return np.stack([to_variable(column) for to_variable, column in zip(maps, points.T)], 1)

    with warnings.catch_warnings(action="ignore"):  # Sobol' points prefer powers of two.
        points = quantiles(laws, stats.qmc.Sobol(len(laws), rng=0).random(runs))
    errors, values = [], f(points)[:, None]
    for degree in DEGREES:
        # A hyperbolic cut keeps the candidates of the highest degree to a few thousand.
        order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 1 if degree < 7 else 0.75)
        basis = ot.OrthogonalProductPolynomialFactory(list(families), order)
        candidates = ot.FixedStrategy(basis, order.getBasisSizeFromTotalDegree(degree))
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        chaos = ot.FunctionalChaosAlgorithm(
            standard(points),
            values,
            basis.getMeasure(),
            candidates,
            ot.LeastSquaresStrategy(selection),
        )
        chaos.run()
        errors.append(error(np.asarray(chaos.getResult().getMetaModel()(standard(x)))[:, 0], y))
    return min(errors)


def ours(f, laws, runs, x, y):
    """The error, the share of test points in the 95% intervals, and the model's own estimate."""
    inputs = {f"x{axis}": law for axis, law in enumerate(laws)}
    model = emulate(lambda x: f(x.numpy()), inputs=inputs, max_points=runs, progress=False)
    with torch.no_grad():
        posterior = model(x)
        mean, deviation = posterior.mean.numpy(), posterior.stddev.numpy()
    estimate = model.history.errors[-1] * np.sqrt(np.mean(y**2)) / y.std()
    return error(mean, y), np.mean(np.abs(mean - y) <= 1.96 * deviation), estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--runs", type=int, default=400)
    arguments, ratios = parser.parse_args(), []
    print("| Problem | d | gpsparse | Its estimate | Chaos | Ratio | Coverage |")
    for name in arguments.problems:
        f, laws = PROBLEMS[name]()
        task = f, laws, arguments.runs, *test_set(f, laws)
        (own, coverage, estimate), chaos = ours(*task), polynomial_chaos(*task)
        ratios.append(chaos / own)
        errors = f"{own:.1e} | {estimate:.1e} | {chaos:.1e} | {ratios[-1]:.3g}"
        print(f"| {name} | {len(laws)} | {errors} | {coverage:.0%} |", flush=True)
    print(f"Geometric mean of the ratios: {stats.gmean(ratios):.3g}")


if __name__ == "__main__":
    main()
