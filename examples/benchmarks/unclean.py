"""`emulate` on outputs with jitter, rounding or a failing region, beside the clean campaign.

The simulators cost next to nothing, so the CPU times are the package's own. Errors are against the
clean function, at 4,000 random points where the simulator works.
"""

import argparse
import time
import warnings

import torch
from functions import ENGINEERING, FUNCTIONS, OTHERS

from gpsparse import Campaign, emulate

BOREHOLE, OTL_CIRCUIT = ENGINEERING["borehole"], ENGINEERING["OTL circuit"]


def wave(x):
    return torch.cos(x @ (1 / torch.arange(1.0, x.shape[1] + 1, dtype=x.dtype)) + 0.3)


def on_cube(simulator):
    lower, upper = torch.tensor([simulator.lower, simulator.upper], dtype=torch.float64)
    return lambda x: simulator.function(lower + (upper - lower) * x)


SMOOTH = {
    8: {"wave": wave, "steep wave": lambda x: wave(2 * x), "borehole": on_cube(BOREHOLE)},
    6: {"wave": wave, "OTL circuit": on_cube(OTL_CIRCUIT)},
}


def test_points(dim):
    return torch.rand(4000, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def timed(f, dim, runs):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = emulate(f, [0] * dim, [1] * dim, runs, batch_size=runs, progress=False)
    return model, time.process_time() - start


@torch.no_grad()
def compare(label, name, f, unclean, dim, runs):
    """Print the start of a row, and give the model and its errors."""
    usual, (model, seconds) = timed(f, dim, runs)[1], timed(unclean, dim, runs)
    x = test_points(dim)
    x = x[unclean(x).isfinite()]
    posterior, truth = model(x), f(x)
    errors = posterior.mean - truth
    covered = (errors.abs() <= 1.96 * posterior.stddev).double().mean()
    times = f"{usual:.1f} s | {seconds / usual:.1f}"
    figures = f"{errors.norm() / truth.norm():.1e} | {covered:.0%}"
    print(f"| {label} | {name} | {runs:,} | {times} | {figures} |", end=" ")
    return model, errors


def jitter():
    """A hash of the point, uniform, with a standard deviation of 1e-3 of the function's."""
    for name, f in SMOOTH[8].items():
        size = 1e-3 * f(test_points(8)).std()

        def unclean(x, f=f, size=size):
            mixed = 43_758.5 * torch.sin(x @ torch.arange(11.0, 19, dtype=x.dtype).sqrt() * 97)
            return f(x) + size * 12**0.5 * (mixed % 1 - 0.5)

        for runs in (500, 2000):
            model, errors = compare("Jitter", name, f, unclean, 8, runs)
            error, found = errors.square().mean().sqrt() / size, model.history.noise / size
            print(f"error {error:.1f} and noise found {found:.2f} times the jitter |", flush=True)


def float32():
    for name, f in SMOOTH[8].items():
        model, _ = compare("float32", name, f, lambda x, f=f: f(x).float(), 8, 8000)
        print(f"noise found {model.history.noise:.1e} |", flush=True)


def corner():
    """The runs with x₁ + x₂ > 1.417 fail, which is 17% of the box."""
    for name, f in SMOOTH[6].items():

        def unclean(x, f=f):
            return f(x).masked_fill(x[:, 0] + x[:, 1] > 1.417, torch.nan)

        history = compare("Failing corner", name, f, unclean, 6, 20_000)[0].history
        print(f"{len(history.failures):,} of {history.points[-1]:,} runs failed |", flush=True)


def clean():
    """No round of a campaign on an exact formula may find noise."""
    simulators, mistaken = FUNCTIONS | OTHERS, set()
    for name, simulator in simulators.items():
        campaign = Campaign(**simulator.box, max_points=2000)
        while len(x := campaign.ask()):
            campaign.tell(x, simulator.function(x))
            if campaign.model.history.noise:
                mistaken.add(name)
    print(f"Of {len(simulators)} clean functions, called noisy: {', '.join(mistaken) or 'none'}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (jitter, float32, corner, clean)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    chosen = parser.parse_args().only
    timed(wave, 3, 200)  # Compiles.
    print("| Outputs | Function | Runs | Clean time | Time over that | Error | Coverage | |")
    for name in [chosen] if chosen else parts:
        parts[name]()
