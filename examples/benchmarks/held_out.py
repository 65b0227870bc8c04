"""More real simulators, which were written blind and on which no default was tuned.

Keep it so: they show what to expect of a simulator that the package has not met.
"""

import math
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.integrate import odeint, solve_ivp
from solvers import cell, fluid_state, gas_of, market, put_and_process, solver

HELD_OUT = {}
held_out = partial(solver, among=HELD_OUT)


@held_out(
    "plate with a hole (scikit-fem)",
    a=(5, 20), b=(5, 20), half_w=(30, 60), half_l=(40, 100), sx=(40, 120), sy=(-40, 80),
    nu=(0.25, 0.35),
)  # fmt: skip
def plate_cutout_stress(a, b, half_w, half_l, sx, sy, nu):
    """Peak von Mises stress (MPa), biaxially loaded plate with elliptical hole (mm)."""
    import skfem as fem
    from skfem.models.elasticity import linear_elasticity

    ref = fem.MeshQuad.init_tensor(np.linspace(0, 1, 13), np.linspace(0, 1, 21))
    s, t = ref.p
    r = np.expm1(3.5 * s) / math.expm1(3.5)
    inner = np.array([a * np.cos(t * np.pi / 2), b * np.sin(t * np.pi / 2)])
    outer = np.array([half_l * np.minimum(1, 2 - 2 * t), half_w * np.minimum(1, 2 * t)])
    mesh = fem.MeshQuad(inner + r * (outer - inner), ref.t)
    basis = fem.Basis(mesh, fem.ElementVector(fem.ElementQuad1()), intorder=2)
    lam, mu = 70e3 * nu / (1 - nu * nu), 70e3 / (2 * (1 + nu))
    K = linear_elasticity(lam, mu).assemble(basis)
    dof, f = basis.nodal_dofs, np.zeros(basis.N)
    edge = np.flatnonzero(s == 1)
    edge = edge[np.argsort(t[edge])]
    dx, dy = np.diff(mesh.p[:, edge], axis=1)
    for nodes in (edge[:-1], edge[1:]):
        f[dof[0, nodes]] += sx * dy / 2
        f[dof[1, nodes]] -= sy * dx / 2
    u = fem.solve(*fem.condense(K, f, D=np.r_[dof[1, t == 0], dof[0, t == 1]]))
    g = basis.interpolate(u).grad
    tr = lam * (g[0, 0] + g[1, 1])
    xx, yy, xy = tr + 2 * mu * g[0, 0], tr + 2 * mu * g[1, 1], mu * (g[0, 1] + g[1, 0])
    return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).max()


@held_out(
    "chip cooling (scikit-fem)",
    r_die=(4, 10), t_die=(0.2, 0.8), t_tim=(0.025, 0.15), k_tim=(2, 10), t_lid=(1, 4),
    k_lid=(160, 400), r_lid=(15, 30), h=(2000, 15000), power=(30, 120), hot_share=(0.05, 0.3),
)  # fmt: skip
def chip_junction_temp(r_die, t_die, t_tim, k_tim, t_lid, k_lid, r_lid, h, power, hot_share):
    """Peak temperature (C) of an axisymmetric die/TIM/spreader stack (mm) with a hot spot."""
    import skfem as fem
    from skfem.helpers import dot, grad

    r = 1e-3 * np.interp(np.arange(29), [0, 8, 20, 28], [0, 1.5, r_die, r_lid])
    z = 1e-3 * np.interp(np.arange(14), [0, 5, 7, 13], np.cumsum([0, t_die, t_tim, t_lid]))
    mesh = fem.MeshQuad.init_tensor(r, z)
    c = mesh.p[:, mesh.t].mean(axis=1)
    mesh = mesh.restrict(np.flatnonzero((c[0] < r[20]) | (c[1] > z[7])))
    el = fem.ElementQuad1()
    basis = fem.Basis(mesh, el, intorder=3)
    top, bottom = (
        fem.FacetBasis(
            mesh, el, facets=mesh.facets_satisfying(lambda x, z=level: abs(x[1] - z) < 1e-10)
        )
        for level in (z[-1], 0)
    )
    K = fem.BilinearForm(
        lambda u, v, w: (
            w.x[0]
            * dot(grad(u), grad(v))
            * np.where(w.x[1] < z[5], 120.0, np.where(w.x[1] < z[7], k_tim, k_lid))
        )
    ).assemble(basis)
    K = K + fem.BilinearForm(lambda u, v, w: h * w.x[0] * u * v).assemble(top)
    f = fem.LinearForm(
        lambda v, w: (
            v
            * w.x[0]
            * power
            / np.pi
            * ((1 - hot_share) / r[20] ** 2 + hot_share * (w.x[0] < r[8]) / r[8] ** 2)
        )
    ).assemble(bottom)
    return 30 + fem.solve(K, f).max()


_CELL = [
    "Current function [A]",
    "Ambient temperature [K]",
    "Negative particle diffusivity [m2.s-1]",
    "Positive particle diffusivity [m2.s-1]",
    "Negative electrode active material volume fraction",
    "Positive electrode active material volume fraction",
    "Negative electrode porosity",
    "Positive electrode porosity",
]


@held_out(
    "battery energy (PyBaMM)",
    amps=(2.5, 10), temp=(278, 318), log_dn=(-14.3, -13), log_dp=(-14.8, -13.8), am_n=(0.6, 0.7),
    am_p=(0.55, 0.665), por_n=(0.22, 0.3), por_p=(0.26, 0.335),
)  # fmt: skip
def battery_discharge_energy(amps, temp, log_dn, log_dp, am_n, am_p, por_n, por_p):
    """Energy (Wh) of an LG M50-type cell (SPMe) at constant current down to 2.5 V."""
    inputs = dict(zip(_CELL, [amps, temp, 10**log_dn, 10**log_dp, am_n, am_p, por_n, por_p]))
    simulation = cell("SPMe", tuple(_CELL), rtol=1e-5, atol=1e-6)
    sol = simulation.solve([0, 7 * 3600 / amps], inputs=inputs)
    return amps * np.trapezoid(sol["Voltage [V]"].entries, sol.t) / 3600


@held_out(
    "geothermal cycle (CoolProp)",
    t_brine=(135, 180), t_evap=(75, 110), superheat=(1, 12), t_cond=(25, 45), pinch=(3, 12),
    eta_t=(0.7, 0.88), eta_p=(0.6, 0.8), recup=(0, 0.8), t_reinject=(55, 75),
)  # fmt: skip
def geothermal_orc_work(t_brine, t_evap, superheat, t_cond, pinch, eta_t, eta_p, recup, t_reinject):
    """Net work (kJ per kg brine) of a recuperated R245fa ORC with pinch and reinjection limits."""
    F, K = "R245fa", 273.15
    lo, _, h1, s1 = fluid_state(F, "QT", 0, t_cond + K)
    hi, _, hb, _ = fluid_state(F, "QT", 0, t_evap + K)
    h2 = h1 + (fluid_state(F, "PSmass", hi, s1).enthalpy - h1) / eta_p
    t2 = fluid_state(F, "HmassP", h2, hi).temperature
    _, _, h3, s3 = fluid_state(F, "PT", hi, t_evap + superheat + K)
    h4 = h3 - eta_t * (h3 - fluid_state(F, "PSmass", lo, s3).enthalpy)
    hin = h2 + recup * max(0, h4 - fluid_state(F, "PT", lo, max(t2, t_cond + K + 0.1)).enthalpy)
    flow = 4250 * (t_brine - t_reinject) / (h3 - hin)
    for i in range(9):
        h = hin + (hb - hin) * i / 8
        t = t_evap if i == 8 else fluid_state(F, "HmassP", h, hi).temperature - K
        flow = min(flow, 4250 * (t_brine - t - pinch) / (h3 - h))
    return flow * (0.96 * (h3 - h4) - (h2 - h1) - 0.01 * (h4 - h1 - (hin - h2))) / 1e3


@held_out(
    "CO₂ chiller (CoolProp)",
    p_high=(80, 120), t_cooler=(28, 45), t_evap=(-15, 5), superheat=(2, 12), ihx=(0, 0.7),
    eta0=(0.75, 0.9), dp_cooler=(0, 3),
)  # fmt: skip
def co2_transcritical_cop(p_high, t_cooler, t_evap, superheat, ihx, eta0, dp_cooler):
    """Cooling COP of a transcritical CO2 cycle (bar, C) with internal heat exchanger."""
    F, K = "CO2", 273.15
    lo, hi, out = (
        fluid_state(F, "QT", 1, t_evap + K).pressure,
        p_high * 1e5,
        (p_high - dp_cooler) * 1e5,
    )
    _, t0, h0, _ = fluid_state(F, "PT", lo, t_evap + superheat + K)
    h3 = fluid_state(F, "PT", out, t_cooler + K).enthalpy
    q = ihx * min(
        fluid_state(F, "PT", lo, t_cooler + K).enthalpy - h0,
        h3 - fluid_state(F, "PT", out, t0).enthalpy,
    )
    s1 = fluid_state(F, "HmassP", h0 + q, lo).entropy
    work = (fluid_state(F, "PSmass", hi, s1).enthalpy - h0 - q) / (eta0 - 0.04 * hi / lo)
    return (h0 - h3 + q) / work


@held_out(
    "transit timing (REBOUND)",
    m1=(2, 15), m2=(2, 20), ratio=(1.52, 1.60), k1=(-0.04, 0.04), h1=(-0.04, 0.04),
    k2=(-0.04, 0.04), h2=(-0.04, 0.04), phase=(0, 2 * math.pi),
)  # fmt: skip
def exoplanet_ttv(m1, m2, ratio, k1, h1, k2, h2, phase):
    """RMS transit-timing variation (min) over 60 transits, two planets wide of 3:2."""
    import rebound

    sim = rebound.Simulation()
    sim.G = 2.959122e-4  # AU, day, solar mass
    sim.add(m=1.0)
    for m, P, k, h, longitude in (
        (m1, 10.0, k1, h1, -math.pi / 2),
        (m2, 10 * ratio, k2, h2, phase),
    ):
        sim.add(m=m * 3.003e-6, P=P, e=math.hypot(k, h), omega=math.atan2(h, k), l=longitude)
    sim.move_to_com()
    sim.integrator = "whfast"
    star, planet = sim.particles[0], sim.particles[1]
    times, t = [], 2.5
    for _ in range(60):
        for _ in range(3):  # Newton steps to conjunction
            sim.dt = 0.25
            sim.integrate(t)
            x, y = planet.x - star.x, planet.y - star.y
            vx, vy = planet.vx - star.vx, planet.vy - star.vy
            t -= math.atan2(y, x) * (x * x + y * y) / (x * vy - y * vx)
        times.append(t)
        t += 10.0
    n = np.arange(60)
    return 1440 * np.std(times - np.polyval(np.polyfit(n, times, 1), n))


@held_out(
    "put with a dividend (QuantLib)",
    spot=(70, 130), vol=(0.1, 0.6), rate=(0, 0.08), years=(0.1, 2), dividend=(0, 4),
    div_when=(0.1, 0.9),
)  # fmt: skip
def american_put_dividend(spot, vol, rate, years, dividend, div_when):
    """A finite-difference price, with early exercise, one cash dividend and whole-day dates."""
    import QuantLib as ql

    option, process = put_and_process(spot, rate, 0.0, vol, years)
    today = ql.Settings.instance().evaluationDate
    days = option.exercise().lastDate() - today
    divs = ql.DividendVector([today + round(days * div_when)], [dividend])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, divs, 100, 200, 2))
    return option.NPV()


@held_out(
    "Bates volatility (QuantLib)",
    moneyness=(0.8, 1.2), years=(0.25, 2), v0=(0.01, 0.16), kappa=(0.5, 4), theta=(0.02, 0.12),
    xi=(0.2, 1), rho=(-0.9, -0.1), jump_rate=(0.05, 0.8), jump_mean=(-0.2, 0), jump_sd=(0.05, 0.25),
)  # fmt: skip
def bates_implied_vol(moneyness, years, v0, kappa, theta, xi, rho, jump_rate, jump_mean, jump_sd):
    """Black implied volatility under the Bates (Heston plus jumps) model."""
    import QuantLib as ql

    quote, r, q, today, expiry = market(100.0, 0.0, 0.0, years)
    days, strike = expiry - today, 100 * moneyness
    kind = ql.Option.Call if moneyness >= 1 else ql.Option.Put
    process = ql.BatesProcess(r, q, quote, v0, kappa, theta, xi, rho, jump_rate, jump_mean, jump_sd)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(expiry))
    option.setPricingEngine(ql.BatesEngine(ql.BatesModel(process), 160))
    return ql.blackFormulaImpliedStdDev(kind, strike, 100.0, option.NPV()) / math.sqrt(days / 365)


@held_out(
    "hydrogen and air (Cantera)",
    temp=(950, 1400), log_atm=(0, 1.3), phi=(0.3, 2), n2=(0, 0.4), steam=(0, 0.15),
    log_branch=(-0.1, 0.1), log_recomb=(-0.2, 0.2),
)  # fmt: skip
def hydrogen_ignition_delay(temp, log_atm, phi, n2, steam, log_branch, log_recomb):
    """The log of the time that diluted hydrogen and air take to warm by 200 K."""
    import cantera as ct

    gas = gas_of("h2o2.yaml")
    gas.set_multiplier(1)
    for i, rx in enumerate(gas.reactions()):
        if {"H", "O2"} <= set(rx.reactants):
            gas.set_multiplier(10 ** (log_recomb if "HO2" in rx.products else log_branch), i)
    c = (1 - n2 - steam) / (2 * phi + 4.76)
    gas.TPX = (
        temp,
        ct.one_atm * 10**log_atm,
        {"H2": 2 * phi * c, "O2": c, "N2": 3.76 * c + n2, "H2O": steam},
    )
    reactor = ct.IdealGasReactor(gas, clone=False)
    net = ct.ReactorNet([reactor])
    net.rtol, net.atol = 1e-6, 1e-14
    t0, T0 = 0.0, temp
    while t0 < 100:
        t1, T1 = net.step(), reactor.T
        if temp + 200 <= T1:
            return math.log10(t0 + (t1 - t0) * (temp + 200 - T0) / (T1 - T0))
        t0, T0 = t1, T1
    return 2.0


@cache
def _weather():
    import pandas as pd
    import pvlib

    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    w, meta = pvlib.iotools.read_tmy3(path, coerce_year=1990, map_variables=True)
    times = w.index - pd.Timedelta(minutes=30)
    sun = pvlib.solarposition.get_solarposition(times, meta["latitude"], meta["longitude"])
    cols = {k: w[k] for k in ("ghi", "dni", "dhi", "temp_air", "wind_speed")}
    cols.update(
        zen=sun.apparent_zenith, az=sun.azimuth, extra=pvlib.irradiance.get_extra_radiation(times)
    )
    day = sun.apparent_zenith.to_numpy() < 88
    return {k: v.to_numpy(float)[day] for k, v in cols.items()}


@held_out(
    "shaded solar rows (pvlib)",
    tilt=(5, 45), azimuth=(120, 240), gcr=(0.25, 0.7), dc_ac=(1, 1.6), albedo=(0.1, 0.4),
    gamma=(-0.0048, -0.0026), u0=(18, 32), losses=(0.04, 0.14),
)  # fmt: skip
def pv_annual_yield(tilt, azimuth, gcr, dc_ac, albedo, gamma, u0, losses):
    """The annual yield of rows that shade each other, through an inverter that clips."""
    import pvlib

    w = _weather()
    poa = pvlib.irradiance.get_total_irradiance(
        tilt,
        azimuth,
        w["zen"],
        w["az"],
        w["dni"],
        w["ghi"],
        w["dhi"],
        dni_extra=w["extra"],
        albedo=albedo,
        model="haydavies",
    )
    shade = pvlib.shading.shaded_fraction1d(
        w["zen"], w["az"], azimuth - 90, tilt, collector_width=1.0, pitch=1 / gcr
    )
    iam = pvlib.iam.physical(pvlib.irradiance.aoi(tilt, azimuth, w["zen"], w["az"]))
    mask = pvlib.shading.sky_diffuse_passias(pvlib.shading.masking_angle_passias(tilt, gcr))
    g = (
        poa["poa_direct"] * iam * (1 - shade)
        + poa["poa_sky_diffuse"] * (1 - mask)
        + poa["poa_ground_diffuse"] * (1 - gcr)
    )
    cell = pvlib.temperature.faiman(g, w["temp_air"], w["wind_speed"], u0=u0)
    dc = pvlib.pvsystem.pvwatts_dc(g, cell, 1.0, gamma) * (1 - losses)
    return np.sum(pvlib.inverter.pvwatts(dc, 1 / dc_ac / 0.96))


@held_out(
    "base isolator (SciPy)",
    t_struct=(0.2, 0.8), t_iso=(2, 4), strength=(0.03, 0.12), u_yield=(0.01, 0.03),
    zeta=(0.02, 0.15), base_mass=(0.15, 0.4), pgv=(0.3, 1.2), t_pulse=(0.8, 4), cycles=(1.5, 3),
)  # fmt: skip
def base_isolator_displacement(
    t_struct, t_iso, strength, u_yield, zeta, base_mass, pgv, t_pulse, cycles
):
    """Peak bearing displacement (m), building on Bouc-Wen isolators, near-fault velocity pulse."""
    ws, wb, wp = (2 * math.pi / t for t in (t_struct, t_iso, t_pulse))
    length = cycles * t_pulse

    def rhs(y, t):
        ub, vb, us, vs, z = y.tolist()
        ag = 0.0
        if t < length:  # Mavroeidis-Papageorgiou pulse
            x = wp * (t - length / 2)
            ag = (
                -pgv
                * wp
                / 2
                * (
                    math.sin(x / cycles) * math.cos(x) / cycles
                    + (1 + math.cos(x / cycles)) * math.sin(x)
                )
            )
        fs = ws * ws * (us - ub) + 0.06 * ws * (vs - vb)
        fb = wb * wb * ub + 2 * zeta * wb * vb + 9.81 * strength * z
        return (
            vb,
            ((1 - base_mass) * fs - fb) / base_mass - ag,
            vs,
            -fs - ag,
            (vb - 0.5 * abs(vb * z) * z - 0.5 * vb * z * z) / u_yield,
        )

    y = odeint(rhs, [0.0] * 5, np.arange(0, length + 4, 0.01), rtol=1e-5, atol=1e-7)
    return np.abs(y[:, 0]).max()


@held_out(
    "Mars entry (SciPy)",
    speed=(5400, 6200), angle=(12, 17), beta=(60, 150), lift_drag=(0, 0.25), density=(0.8, 1.2),
    scale_h=(10, 12), mach_deploy=(1.6, 2.2), wind=(-40, 40),
)  # fmt: skip
def mars_entry_range(speed, angle, beta, lift_drag, density, scale_h, mach_deploy, wind):
    """Downrange (km) of a Mars capsule at parachute deployment (Mach trigger or 3 km floor)."""
    R, mu = 3389.5e3, 4.2828e13

    def mach(y):
        sound = math.sqrt(1.3 * 189 * max(140.0, 235 - 1.3e-3 * y[0]))
        return math.hypot(y[2] - wind, y[3]) / sound

    def rhs(t, y):
        h, _, u, w = y
        cd = 1 - 0.2 * math.exp(-((mach(y) / 3) ** 2))
        k = (
            0.5
            * 0.016
            * density
            * math.exp(-h / (1e3 * scale_h))
            * math.hypot(u - wind, w)
            * cd
            / beta
        )
        lift, r = 0.5 * lift_drag, R + h  # 60 degree mean bank
        return (
            w,
            u * R / r,
            -k * (u - wind + lift * w) - u * w / r,
            -k * (w - lift * (u - wind)) + u * u / r - mu / r**2,
        )

    def deploy(t, y):
        return min(mach(y) - mach_deploy, (y[0] - 3e3) / 1e4)

    deploy.terminal = True
    a = math.radians(angle)
    sol = solve_ivp(
        rhs,
        (0, 2000),
        [125e3, 0, speed * math.cos(a), -speed * math.sin(a)],
        events=deploy,
        rtol=1e-6,
        atol=1e-3,
    )
    return sol.y[1, -1] / 1e3
