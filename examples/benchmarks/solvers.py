"""Simulators built on other people's solvers, with their tolerances, switches and kinks.

Each takes milliseconds a run, and imports its package when it is first called.
"""

import os
import sys
from collections import namedtuple
from functools import cache
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from simulators import Simulator

SOLVERS = {}


def solver(name, among=SOLVERS, **ranges):
    """Enter a function of one point in a table of simulators, with the range of each argument."""

    def enter(run):
        def function(x):
            return torch.tensor([float(run(*point)) for point in x.tolist()], dtype=torch.float64)

        among[name] = Simulator.on(function, **ranges)
        return run

    return enter


@solver(
    "bracket (scikit-fem)",
    length=(2, 4), depth=(0.6, 1.2), taper=(0.3, 1), waist=(0, 0.4), rise=(-0.5, 0.5),
    poisson=(0.2, 0.4), angle=(0, 1.2),
)  # fmt: skip
def bracket(length, depth, taper, waist, rise, poisson, angle):
    """The largest von Mises stress in a cantilever under a unit load at its tip."""
    import skfem
    from skfem.helpers import sym_grad
    from skfem.models.elasticity import linear_elasticity, linear_stress, plane_stress

    square = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 17), np.linspace(-0.5, 0.5, 5))
    s, t = square.p
    height = depth * (1 + (taper - 1) * s) * (1 - waist * np.sin(np.pi * s) ** 2)
    mesh = skfem.MeshQuad(np.array([length * s, height * t + rise * s**2]), square.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)
    lame, load = plane_stress(1.0, poisson), basis.zeros()
    load[basis.nodal_dofs[:, s == 1]] = np.array([[np.sin(angle)], [-np.cos(angle)]]) / 5
    stiffness = linear_elasticity(*lame).assemble(basis)
    shift = skfem.solve(*skfem.condense(stiffness, load, D=basis.nodal_dofs[:, s == 0].ravel()))
    (xx, xy), (_, yy) = linear_stress(*lame)(sym_grad(basis.interpolate(shift)))
    return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).max()


@cache
def _tiles():
    import skfem
    from skfem.models.poisson import laplace, unit_load

    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, 19)])
    column, row = (3 * mesh.p[:, mesh.t].mean(1)).astype(int)
    tiles = [np.flatnonzero(3 * row + column == tile) for tile in range(9)]
    parts = [laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1(), elements=t)) for t in tiles]
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    return parts, unit_load.assemble(basis), np.flatnonzero(mesh.p[1] == 0)


@solver("thermal block (scikit-fem)", **{f"k{tile}": (0.3, 3) for tile in range(9)})
def thermal_block(*conductivities):
    """The mean temperature of a heated square of nine materials, cooled along one side."""
    import skfem

    parts, load, cooled = _tiles()
    stiffness = sum(k * part for k, part in zip(conductivities, parts))
    return load @ skfem.solve(*skfem.condense(stiffness, load, D=cooled))


State = namedtuple("State", "pressure temperature enthalpy entropy")


@cache
def _fluid(name):
    import CoolProp

    return CoolProp.AbstractState("HEOS", name)


def fluid_state(name, pair, first, second):
    """From a pair of properties, in CoolProp's order."""
    import CoolProp

    fluid = _fluid(name)
    fluid.update(getattr(CoolProp, f"{pair}_INPUTS"), first, second)
    return State(fluid.p(), fluid.T(), fluid.hmass(), fluid.smass())


@solver(
    "Rankine cycle (CoolProp)",
    boiler=(4e6, 16e6), steam=(650, 850), reheat=(0.1, 0.5), condenser=(5e3, 50e3),
    turbine=(0.75, 0.92), pump=(0.6, 0.9),
)  # fmt: skip
def rankine(boiler, steam, reheat, condenser, turbine, pump):
    """The efficiency of a steam cycle with one reheat. The exhaust may be wet or dry."""
    _, _, liquid, entropy = fluid_state("Water", "PQ", condenser, 0)
    fed = liquid + (fluid_state("Water", "PSmass", boiler, entropy).enthalpy - liquid) / pump
    enthalpy, heat = fed, 0
    for high, low in ((boiler, reheat * boiler), (reheat * boiler, condenser)):
        _, _, hot, entropy = fluid_state("Water", "PT", high, steam)
        heat += hot - enthalpy
        enthalpy = hot - turbine * (hot - fluid_state("Water", "PSmass", low, entropy).enthalpy)
    return 1 - (enthalpy - liquid) / heat


@solver(
    "CO₂ heat pump (CoolProp)",
    evaporator=(258, 283), superheat=(2, 12), pressure=(8e6, 12e6), outlet=(298, 318),
    compressor=(0.6, 0.85),
)  # fmt: skip
def heat_pump(evaporator, superheat, pressure, outlet, compressor):
    """The coefficient of performance of a cycle that passes close to the critical point."""
    low = fluid_state("CO2", "QT", 1, evaporator).pressure
    _, _, suction, entropy = fluid_state("CO2", "PT", low, evaporator + superheat)
    work = (fluid_state("CO2", "PSmass", pressure, entropy).enthalpy - suction) / compressor
    return (suction + work - fluid_state("CO2", "PT", pressure, outlet).enthalpy) / work


@solver(
    "two planets (REBOUND)",
    inner=(1e-4, 1e-3), outer=(1e-4, 2e-3), axis=(1.8, 2.4), e_inner=(0.02, 0.15),
    e_outer=(0, 0.15), pericentre=(0, 3.14), tilt=(0, 0.4),
)  # fmt: skip
def planets(inner, outer, axis, e_inner, e_outer, pericentre, tilt):
    """How much the inner planet's eccentricity changes in ten orbits."""
    import rebound

    system = rebound.Simulation()
    system.add(m=1)
    system.add(m=inner, a=1, e=e_inner)
    system.add(m=outer, a=axis, e=e_outer, pomega=pericentre, inc=tilt, l=2)
    system.integrate(20 * np.pi)
    return system.particles[1].e - e_inner


def market(spot, rate, dividend, years):
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2024)
    curves = (ql.FlatForward(today, value, ql.Actual365Fixed()) for value in (rate, dividend))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return quote, *map(ql.YieldTermStructureHandle, curves), today, today + round(365 * years)


def put_and_process(spot, rate, dividend, volatility, years):
    """An American put with a strike of 100, and the Black-Scholes process of its stock."""
    import QuantLib as ql

    quote, rates, dividends, today, expiry = market(spot, rate, dividend, years)
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, ql.Actual365Fixed())
    process = ql.BlackScholesMertonProcess(
        quote, dividends, rates, ql.BlackVolTermStructureHandle(surface)
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100)
    return ql.VanillaOption(payoff, ql.AmericanExercise(today, expiry)), process


@solver(
    "American put (QuantLib)",
    spot=(70, 130), rate=(0.01, 0.08), dividend=(0, 0.05), volatility=(0.1, 0.5), years=(0.25, 2),
)  # fmt: skip
def american_put(spot, rate, dividend, volatility, years):
    """A price by finite differences, with early exercise and a term in whole days."""
    import QuantLib as ql

    option, process = put_and_process(spot, rate, dividend, volatility, years)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 50, 100))
    return option.NPV()


@solver(
    "Heston call (QuantLib)",
    spot=(80, 120), rate=(0, 0.06), variance=(0.01, 0.16), reversion=(0.5, 4), level=(0.02, 0.12),
    volatility=(0.2, 0.9), correlation=(-0.9, 0),
)  # fmt: skip
def heston_call(spot, rate, *dynamics):
    """A one-year price under stochastic volatility, by Fourier quadrature."""
    import QuantLib as ql

    quote, rates, dividends, _, expiry = market(spot, rate, 0.01, 1)
    model = ql.HestonModel(ql.HestonProcess(rates, dividends, quote, *dynamics))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(expiry))
    option.setPricingEngine(ql.AnalyticHestonEngine(model))
    return option.NPV()


@cache
def gas_of(mechanism):
    import cantera

    return cantera.Solution(mechanism, transport_model=None)


@solver(
    "flame NO (Cantera)",
    temperature=(300, 800), pressure=(1, 30), equivalence=(0.6, 1.3), hydrogen=(0, 0.5),
    steam=(0, 1), oxygen=(0.18, 0.25),
)  # fmt: skip
def flame(temperature, pressure, equivalence, hydrogen, steam, oxygen):
    """Nitric oxide at equilibrium behind an adiabatic flame of methane and hydrogen, in ppm."""
    gas = gas_of("gri30.yaml")
    gas.TP = temperature, 1e5 * pressure
    air = {"O2": oxygen, "N2": 1 - oxygen, "H2O": steam * oxygen}
    gas.set_equivalence_ratio(equivalence, {"CH4": 1 - hydrogen, "H2": hydrogen}, air)
    gas.equilibrate("HP")
    return 1e6 * gas.X[gas.species_index("NO")]


@solver(
    "ignition delay (Cantera)",
    temperature=(1000, 1400), pressure=(1, 8), equivalence=(0.4, 2), dilution=(3, 8),
    branching=(0.7, 1.4), quenching=(0.7, 1.4),
)  # fmt: skip
def ignition(temperature, pressure, equivalence, dilution, branching, quenching):
    """The log of the time that hydrogen takes to warm by 200 K, with two uncertain rates."""
    import cantera

    gas = gas_of("h2o2.yaml")
    gas.TPX = temperature, 1e5 * pressure, {"H2": 2 * equivalence, "O2": 1, "N2": dilution}
    gas.set_multiplier(1)
    gas.set_multiplier(branching, 10)  # H + O₂ → O + OH
    gas.set_multiplier(quenching, 8)  # H + O₂ + N₂ → HO₂ + N₂
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol, network.atol = 1e-6, 1e-12
    path = [(temperature, 0.0)]
    while path[-1][0] < temperature + 200:
        time = network.step()
        path.append((reactor.T, time))
    return np.log10(1e6 * np.interp(temperature + 200, *zip(*path[-2:])))


@cache
def _weather():
    import pvlib

    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    hours, site = pvlib.iotools.read_tmy3(path, coerce_year=2021)
    hours = hours[hours.ghi > 0].iloc[::5]
    sun = pvlib.solarposition.get_solarposition(hours.index, site["latitude"], site["longitude"])
    columns = sun.apparent_zenith, sun.azimuth, hours.dni, hours.ghi, hours.dhi
    return [c.to_numpy(float) for c in (*columns, hours.temp_air, hours.wind_speed)]


@solver(
    "solar yield (pvlib)",
    tilt=(0, 60), azimuth=(100, 260), albedo=(0.1, 0.6), oversize=(1, 1.8), loss=(0.002, 0.005),
    cooling=(15, 35), wind=(0, 10), glass=(0.03, 0.1),
)  # fmt: skip
def solar_yield(tilt, azimuth, albedo, oversize, loss, cooling, wind, glass):
    """A panel's mean daytime power over a typical year, through an inverter that clips."""
    import pvlib

    *sky, air, speed = _weather()
    light = pvlib.irradiance.get_total_irradiance(tilt, azimuth, *sky, albedo=albedo)
    passed = pvlib.iam.ashrae(pvlib.irradiance.aoi(tilt, azimuth, *sky[:2]), glass)
    cell = pvlib.temperature.faiman(light["poa_global"], air, speed, cooling, wind)
    absorbed = light["poa_direct"] * passed + light["poa_diffuse"]
    direct = pvlib.pvsystem.pvwatts_dc(absorbed, cell, 1, -loss)
    return pvlib.inverter.pvwatts(direct, 1 / oversize).mean()


_CELL = {
    "Current function [A]": (2.5, 10),
    "Ambient temperature [K]": (278, 318),
    "Negative particle diffusivity [m2.s-1]": (1e-14, 6e-14),
    "Positive particle diffusivity [m2.s-1]": (2e-15, 1e-14),
    "Negative electrode active material volume fraction": (0.6, 0.75),
    "Positive electrode active material volume fraction": (0.55, 0.665),
}


@cache
def cell(model, inputs, **tolerances):
    """A simulation by one of PyBaMM's lithium-ion models, with the named parameters left open."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(inputs, "[input]"))
    return pybamm.Simulation(
        getattr(pybamm.lithium_ion, model)(),
        parameter_values=values,
        solver=pybamm.IDAKLUSolver(**tolerances) if tolerances else None,
    )


@solver("battery (PyBaMM)", **_CELL)
def battery(*values):
    """The charge that a lithium-ion cell gives before its voltage cuts off, in A h."""
    solution = cell("SPM", tuple(_CELL)).solve([0, 9000], inputs=dict(zip(_CELL, values)))
    return values[0] * solution.t[-1] / 3600
