"""Standard test simulators, in their own units. Each maps points (n, d) to values (n,)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch


class Simulator(NamedTuple):
    function: Callable[[torch.Tensor], torch.Tensor]
    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @classmethod
    def on(cls, function, **ranges):
        return cls(function, tuple(ranges), *zip(*ranges.values()))

    @property
    def box(self):
        return {"lower": self.lower, "upper": self.upper}

    def sample(self, count, seed=0):
        """Uniform random points in the box."""
        lower, upper = torch.tensor([self.lower, self.upper], dtype=torch.float64)
        generator = torch.Generator().manual_seed(seed)
        unit = torch.rand(count, len(lower), dtype=torch.float64, generator=generator)
        return lower + (upper - lower) * unit

    def error(self, model, count=2000):
        """The relative L² error of a model's mean, at random points."""
        x = self.sample(count)
        truth = self.function(x)
        with torch.no_grad():
            return float((model(x).mean - truth).norm() / truth.norm())


def borehole(x):
    """Water flow through a borehole between two aquifers, in m³ a year."""
    rw, r, tu, hu, tl, hl, length, kw = x.unbind(-1)
    log_ratio = torch.log(r / rw)
    resistance = 1 + 2 * length * tu / (log_ratio * rw**2 * kw) + tu / tl
    return 2 * math.pi * tu * (hu - hl) / (log_ratio * resistance)


def piston(x):
    """The cycle time of a piston, in seconds."""
    mass, area, volume, spring, pressure, ambient, gas = x.unbind(-1)
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    expanded = area / (2 * spring) * (torch.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * math.pi * torch.sqrt(mass / (spring + area**2 * energy / expanded**2))


def otl_circuit(x):
    """The midpoint voltage of an output-transformerless push-pull circuit."""
    rb1, rb2, rf, rc1, rc2, beta = x.unbind(-1)
    gain = beta * (rc2 + 9)
    base = 12 * rb2 / (rb1 + rb2)
    return ((base + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def wing_weight(x):
    """The weight of a light aircraft's wing, in pounds."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.unbind(-1)
    cosine = torch.cos(torch.deg2rad(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def ishigami(x):
    a, b, c = x.unbind(-1)
    return torch.sin(a) * (1 + 0.1 * c**4) + 7 * torch.sin(b) ** 2


# fmt: off
BOREHOLE = Simulator.on(
    borehole, rw=(0.05, 0.15), r=(100, 50_000), Tu=(63_070, 115_600), Hu=(990, 1110),
    Tl=(63.1, 116), Hl=(700, 820), L=(1120, 1680), Kw=(9855, 12_045),
)
PISTON = Simulator.on(
    piston, M=(30, 60), S=(0.005, 0.02), V0=(0.002, 0.01), k=(1000, 5000), P0=(90_000, 110_000),
    Ta=(290, 296), T0=(340, 360),
)
OTL_CIRCUIT = Simulator.on(
    otl_circuit, Rb1=(50, 150), Rb2=(25, 70), Rf=(0.5, 3), Rc1=(1.2, 2.5), Rc2=(0.25, 1.2),
    beta=(50, 300),
)
WING_WEIGHT = Simulator.on(
    wing_weight, Sw=(150, 200), Wfw=(220, 300), A=(6, 10), sweep=(-10, 10), q=(16, 45),
    taper=(0.5, 1), tc=(0.08, 0.18), Nz=(2.5, 6), Wdg=(1700, 2500), Wp=(0.025, 0.08),
)
# fmt: on
ISHIGAMI = Simulator.on(ishigami, **dict.fromkeys(("x1", "x2", "x3"), (-math.pi, math.pi)))
ENGINEERING = {
    "borehole": BOREHOLE,
    "piston": PISTON,
    "OTL circuit": OTL_CIRCUIT,
    "wing weight": WING_WEIGHT,
}
