"""Failure probabilities and calibration beside their peers, for accuracy per simulator run.

    python examples/benchmarks/decisions.py [--seed 0] [problem ...]

Failure is an output below 0. The peers are OpenTURNS's subset sampling, and an adaptive kriging
method like AK-MCS (Echard, Gayton and Lemaire, 2011) with subset sampling in place of Monte Carlo.
For calibration the peer is emcee on the simulator. The references are importance sampling on the
simulator, about the failures that OpenTURNS finds, and far longer chains of emcee. The published
reliability problems are those of UQTestFuns, which gives their sources. The spill is from Bliznyuk
et al. (2008).
"""

import argparse
import time
import warnings

import emcee
import numpy as np
import openturns as ot
import torch
import uqtestfuns
from scipy import stats
from scipy.cluster.vq import kmeans2
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gpsparse import Inputs, analysis, emulate, focus

RELIABILITY_RUNS, CALIBRATION_RUNS = 300, 150
FAMILIES = {
    "uniform": lambda lower, upper: (lower, upper),
    "normal": stats.norm,
    "lognormal": lambda mean, deviation: stats.lognorm(deviation, scale=np.exp(mean)),
    "gumbel": stats.gumbel_r,
}


def published(name, **variant):
    problem = getattr(uqtestfuns, name)(**variant)
    given = {m.name: FAMILIES[m.distribution](*m.parameters) for m in problem.prob_input.marginals}
    return problem, Inputs(given)


def frame():
    """A portal frame's three plastic mechanisms: five correlated moments and two loads."""

    def margin(x):
        m1, m2, m3, m4, m5, wind, weight = x.T
        sway, beam = m1 + m2 + m4 + m5 - 5 * wind, m2 + 2 * m3 + m4 - 5 * weight
        return np.min([sway, beam, m1 + 2 * m3 + 2 * m4 + m5 - 5 * (wind + weight)], 0)

    given = {f"m{k}": stats.lognorm(0.1, scale=135) for k in range(5)}
    given |= {"wind": stats.gumbel_r(35, 6), "weight": stats.gumbel_r(38, 6)}
    correlation = np.eye(7)
    correlation[:5, :5] = 0.3 + 0.7 * np.eye(5)
    return margin, Inputs(given, correlation=correlation)


def three_modes():
    """Ten correlated inputs, and three curved modes that are about equally likely."""

    def margin(x):
        first = 5.2 - x.sum(1) / 4.9 - 0.05 * (x[:, 0] - x[:, 9]) ** 2
        second = 4.8 + (x[:, 1] + x[:, 2] - x[:, 7]) / 1.98 + 0.1 * np.sin(x[:, 4])
        return np.min([first, second, 3 * (1 - np.exp(0.3 * (x[:, 5] - x[:, 3]) / 1.22 - 1.5))], 0)

    correlation = 0.5 ** abs(np.subtract.outer(range(10), range(10)))
    return margin, Inputs({f"x{k}": stats.norm() for k in range(10)}, correlation=correlation)


def cliff():
    """Two modes, of which one has a margin fifty times steeper, and so hides behind the other."""

    def margin(x):
        gentle = 3.9 - x[:, :3].sum(1) / 3**0.5 + 0.05 * x[:, 3] ** 2
        return np.minimum(gentle, 50 * (3.8 - (x[:, 3] - x[:, 4] + x[:, 5]) / 3**0.5))

    return margin, Inputs({f"x{k}": stats.norm() for k in range(6)})


def four_rough_modes():
    """Ten correlated inputs, and four modes in random directions, each with a ripple."""
    correlation = 0.3 + 0.7 * np.eye(10)
    directions = np.random.default_rng(0).standard_normal((4, 10))
    directions /= np.sqrt((directions @ correlation * directions).sum(1, keepdims=True))

    def margin(x):
        ripples = 0.15 * np.sin(2 * x[:, :4]) + 0.04 * x[:, 4:8] * x[:, 5:9]
        return (5.1 - x @ directions.T + ripples).min(1)

    return margin, Inputs({f"x{k}": stats.norm() for k in range(10)}, correlation=correlation)


RELIABILITY = {
    "four_branch": lambda: published("FourBranch"),
    "hat": lambda: published("GaytonHat"),
    "shaft": lambda: published("RSSpeedReducerShaft"),
    "oscillator": lambda: published("UndampedOscillator", input_id="Echard2013-1"),
    "damped": lambda: published("RSDampedOscillator", input_id="DerKiureghian1990b"),
    "frame": frame,
    "cliff": cliff,
    "three_modes": three_modes,
    "four_rough_modes": four_rough_modes,
}


def subset_sampling(margin, dim, per_level):
    """OpenTURNS on a function of independent normal scores: the estimate, and all that it saw."""
    seen = []

    def watched(z):
        seen.append(np.c_[z, margin(np.array(z))])
        return seen[-1][:, -1:]

    function = ot.PythonFunction(dim, 1, func_sample=watched)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0))
    algorithm.setBlockSize(per_level // 10)
    algorithm.setMaximumOuterSampling(10)
    try:
        algorithm.run()
    except TypeError:  # It stops with this if no level reaches failure.
        return 0.0, np.concatenate(seen)[:, :-1]
    return algorithm.getResult().getProbabilityEstimate(), np.concatenate(seen)[:, :-1]


def reference(margin, dim, random):
    """The probability and its relative standard error, from unit normals centred on failures."""
    seen = subset_sampling(margin, dim, 20_000)[1]
    centres, terms = random.choice(seen[margin(seen) < 0], 200), []
    for _ in range(50):
        z = np.tile(centres, (100, 1)) + random.standard_normal((20_000, dim))
        fails = z[margin(z) < 0]
        ratios = 1 / np.exp(fails @ centres.T - np.square(centres).sum(1) / 2).mean(1)
        terms.append(ratios.sum() / len(z))
    return np.mean(terms), stats.sem(terms) / np.mean(terms)


def adaptive_kriging(margin, dim, runs, seed, rounds=6):
    """Half the runs on widened scores; the rest where |mean| / deviation is least, in clusters."""
    z = 2 * ndtri(stats.qmc.Sobol(dim, seed=seed).random(256)[: runs // 2]).clip(-2.5, 2.5)
    kernel, y = 1.0 * kernels.Matern(np.full(dim, 5.0), (0.1, 1e3), nu=2.5), margin(z)
    for left in range(rounds, -1, -1):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            gp = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(z, y)
        kernel = gp.kernel_
        estimate, seen = subset_sampling(gp.predict, dim, 1000 if left else 20_000)
        if not left:
            return estimate
        seen, count = np.unique(seen, axis=0), (runs - len(z)) // left
        mean, deviation = gp.predict(seen, return_std=True)
        doubtful = seen[np.argsort(abs(mean) / (deviation + 1e-300))[: 8 * count]]
        labels = kmeans2(doubtful, count, minit="++", seed=seed)[1]
        new = doubtful[np.unique(labels, return_index=True)[1]]
        z, y = np.r_[z, new], np.r_[y, margin(new)]


def reliability(name, seed):
    f, inputs = RELIABILITY[name]()

    def margin(z):
        # UQTestFuns refuses inputs that lie more than about eight deviations out.
        return f(inputs.from_normal(torch.tensor(z).clamp(-8, 8)).numpy())

    ot.RandomGenerator.SetSeed(seed)
    truth, doubt = reference(margin, inputs.dim, np.random.default_rng(seed))
    start = time.process_time()
    options = {"max_points": RELIABILITY_RUNS, "progress": False}
    model = emulate(lambda x: f(x.numpy()), inputs=inputs, focus=focus.below(0), **options)
    middle = time.process_time()
    estimate, low, high = np.array(analysis.probability(model, below=0)) / truth
    end = time.process_time()
    kriging = adaptive_kriging(margin, inputs.dim, RELIABILITY_RUNS, seed) / truth
    seconds = f"{middle - start:.0f} + {end - middle:.1f}; {time.process_time() - end:.0f}"
    subsets = [subset_sampling(margin, inputs.dim, 1000) for _ in range(10)]
    error = np.sqrt(np.mean([(each / truth - 1) ** 2 for each, _ in subsets]))
    print(
        f"| {name} | {inputs.dim} | {truth:.2e} ± {doubt:.1%} | "
        f"{estimate:.2f} ({low:.2f} to {high:.2f}) | "
        f"{kriging:.2f} | ±{error:.0%} at {len(subsets[0][1]):,} | {seconds} |",
        flush=True,
    )


def spill():
    """The concentration of a pollutant after two spills, at two places and five times."""
    place, time = np.meshgrid([0.5, 2.5], [10.0, 25, 35, 45, 60])
    place, time = place.ravel(), time.ravel()

    def f(x):
        mass, rate, where, when = x.T[..., None]

        def plume(distance, age):
            spread = 4 * rate * age.clip(min=1e-9)
            return (age > 0) * mass * np.exp(-(distance**2) / spread) / np.sqrt(np.pi * spread)

        return plume(place, time) + plume(place - where, time - when)

    box = {"mass": (7, 13), "rate": (0.02, 0.12), "where": (0.01, 3), "when": (30.01, 30.295)}
    return f, box, [10, 0.07, 1.505, 30.1525], 0.05


def ringing():
    """A damped oscillation, at eight times."""
    time = np.linspace(0.3, 4, 8)

    def f(x):
        size, decay, frequency, phase = x.T[..., None]
        return size * np.exp(-decay * time) * np.cos(frequency * time + phase)

    box = {"size": (0.5, 2), "decay": (0.1, 1), "frequency": (1, 4), "phase": (-1, 1)}
    return f, box, [1.2, 0.4, 2.8, 0.3], 0.01


def epidemic():
    """The infectious share in an SEIR model, on every second day of 120."""

    def f(x):
        contact, onset, recovery, log_seed = x.T
        exposed, infectious, days = 10**log_seed, 0 * contact, []
        susceptible = 1 - exposed
        for step in range(1, 241):
            new, ill = contact * susceptible * infectious / 2, onset * exposed / 2
            susceptible, exposed = susceptible - new, exposed + new - ill
            infectious = infectious + ill - recovery * infectious / 2
            days += [infectious] * (step % 4 == 0)
        return np.stack(days, 1)

    box = {"contact": (0.2, 0.8), "onset": (0.1, 0.5), "recovery": (0.05, 0.2), "seed": (-4, -2)}
    return f, box, [0.45, 0.25, 0.11, -3.2], 0.003


CALIBRATION = {"spill": spill, "ringing": ringing, "epidemic": epidemic}


def ensemble(log_density, start, steps, seed):
    """The second half of emcee's chains, from these walkers."""
    sampler = emcee.EnsembleSampler(*start.shape, log_density, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, steps)
    return sampler.get_chain(discard=steps // 2, flat=True)


def calibration(name, seed):
    f, box, actual, noise = CALIBRATION[name]()
    (lower, upper), random = np.array(list(box.values())).T, np.random.default_rng(seed)
    observed = random.normal(f(np.array([actual]))[0], noise)

    def log_density(x):
        inside = ((x >= lower) & (x <= upper)).all(1)
        misfit = np.square((f(x.clip(lower, upper)) - observed) / noise).sum(1)
        return np.where(inside, -misfit / 2, -np.inf)

    # Walkers that begin at the answer are slow to fill a curved ridge, unless it is first widened.
    walkers = actual + 1e-3 * (upper - lower) * random.standard_normal((500, len(box)))
    for widening in (16, 8, 4, 2):
        walkers = ensemble(lambda x, k=widening: log_density(x) / k**2, walkers, 250, seed)[-500:]
    truth = ensemble(log_density, walkers, 1500, seed)

    def errors(samples):
        """The worst input's error of the mean, in standard deviations, and error of the width."""
        means = abs(samples.mean(0) - truth.mean(0)) / truth.std(0)
        return f"{means.max():.2f}, {abs(samples.std(0) / truth.std(0) - 1).max():.0%}"

    start = time.process_time()
    options = {"max_points": CALIBRATION_RUNS, "progress": False}
    model = emulate(
        lambda x: f(x.numpy()), inputs=box, focus=focus.matching(observed, noise), **options
    )
    middle = time.process_time()
    cells = [errors(analysis.calibrate(model, observed, noise).samples.numpy())]
    seconds = f"{middle - start:.0f} + {time.process_time() - middle:.1f}"
    walkers = random.uniform(lower, upper, (10, len(box)))
    cells += [errors(ensemble(log_density, walkers, runs // 10, seed)) for runs in (150, 15_000)]
    print(f"| {name} | {' | '.join(cells)} | {seconds} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*RELIABILITY, *CALIBRATION])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| problem | d | truth | ours / truth | kriging / truth | subset sampling | seconds |")
    for name in filter(RELIABILITY.__contains__, arguments.problems):
        reliability(name, arguments.seed)
    print("| problem | ours | emcee, 150 runs | emcee, 15,000 runs | seconds |")
    for name in filter(CALIBRATION.__contains__, arguments.problems):
        calibration(name, arguments.seed)
