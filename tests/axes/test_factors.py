"""One axis's factor, basis and variances against Cholesky in high precision."""

import math

import numpy as np
import pytest
import torch
from helpers import close
from linear_operator.utils.errors import NotPSDError
from oracle import PreciseGP, mp, rounded

from gpsparse import SparseGrid
from gpsparse.axes import factors
from gpsparse.axes.cells import Packer
from gpsparse.axes.factors import AxisFactors
from gpsparse.core.cholesky import GridFactor, axis_factor
from gpsparse.grids.layout import Layout
from gpsparse.grids.rules import NAMED_RULES

CASES = [
    *(("uniform", 3, nu, exponent) for nu in (0.5, 2.5, 4.5) for exponent in (-6, 0, 30)),
    ("boundary", 4, 1.5, 2),
    ("pairs", 6, 3.5, -2),
    ("leja", 0, 2.5, 1),
    ("leja", 2, 4.5, 90),
    ("leja", 20, 4.5, 3),
    ("uniform", 2, 2.2, -2),
    ("uniform", 2, math.inf, -2),
]


def oracle_for(rule, top, nu, exponent, bits=1500, **arguments):
    nodes = torch.from_numpy(NAMED_RULES[rule].nodes(top))[:, None]
    bits = bits if nu % 1 == 0.5 else 100
    return PreciseGP(nodes, torch.zeros(len(nodes)), nu, [2.0**exponent], bits=bits, **arguments)


def hierarchizer_and_log_pivots(oracle):
    roots = np.diag(oracle.factor)
    inverse = oracle.whiten(np.eye(len(roots), dtype=int).astype(object)) * roots[:, None]
    return inverse, np.array([2 * mp.log(root) for root in roots])


def check_factor(factor, oracle):
    roots = np.diag(oracle.factor)
    identity, lower = torch.eye(len(roots), dtype=torch.float64), rounded(oracle.factor / roots)
    inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
    close(factor.log_pivots, rounded([2 * mp.log(root) for root in roots]), atol=1e-9)
    for actual, expected in [
        (factor.dehierarchize(identity), lower),
        (factor.dehierarchize_transposed(identity), lower.T),
        (factor.hierarchize(identity), inverse),
        (factor.hierarchize_transposed(identity), inverse.T),
        (factor.hierarchize(identity, squared=True), inverse.square()),
        (factor.hierarchize_transposed(identity, squared=True), inverse.square().T),
    ]:
        close(actual, expected, atol=1e-9 * expected.abs().max())


def check_basis_and_variances(factor, oracle):
    x = torch.tensor([-0.7, -0.5 + 1e-3, -0.21, 1e-7, 0.33, 0.499, 3.0], dtype=torch.float64)
    white = oracle.whiten(oracle.kernel(oracle.x, x[:, None].numpy()))
    sites = factor.axes.locate(x[:, None])
    basis = rounded(white / np.diag(oracle.factor)[:, None])
    scale = basis.abs().amax(0).clamp_min(1)
    close(factor.basis(sites) / scale, basis / scale, atol=1e-9)
    levels = np.split(white**2, factor.index_set.axis_sizes[0, :-1])
    increments = rounded([*(level.sum(0) for level in levels), 1 - (white**2).sum(0)])
    (actual,) = factor.increments(x[:, None])
    tails = [part.flip(0).cumsum(0) for part in (actual, increments)]
    close(*tails, rtol=1e-6, atol=0 if oracle.nu[0] % 1 == 0.5 else 1e-14)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(("rule", "top", "nu", "exponent"), CASES)
def test_dense_levels(rule, top, nu, exponent):
    factor = axis_factor(NAMED_RULES[rule], top, nu, 2.0**exponent)
    oracle = oracle_for(rule, top, nu, exponent)
    check_factor(factor.axes.factors[0], oracle)
    check_basis_and_variances(factor, oracle)


@pytest.fixture(scope="module")
def long_oracle():
    return oracle_for("uniform", 6, 0.5, -1, bits=100)


@pytest.mark.usefixtures("either_path")
def test_a_level_held_as_a_template(monkeypatch, long_oracle):
    monkeypatch.setattr(factors, "_ALWAYS_DENSE_NODES", 0)
    factor = axis_factor(NAMED_RULES["uniform"], 6, 0.5, 0.5)
    assert list(factor.axes.fine) == [(0, 6)]
    oracle, mp.prec = long_oracle, 100
    check_factor(factor.axes.factors[0], oracle)
    check_basis_and_variances(factor, oracle)


@pytest.mark.parametrize(("rule", "top", "nu", "exponent"), CASES[:-2])
def test_two_derivatives_in_the_log_lengthscale(rule, top, nu, exponent):
    step = mp.mpf(2) ** -60
    below, here, above = (
        hierarchizer_and_log_pivots(oracle_for(rule, top, nu, exponent, nudge=(0, k * step)))
        for k in (-1, 0, 1)
    )
    log_lengthscale = torch.tensor([exponent * math.log(2)], dtype=torch.float64).requires_grad_()
    layout = Layout.of_axis(NAMED_RULES[rule], top)
    (factor,) = AxisFactors(layout, [nu], log_lengthscale.exp()).factors
    parts = factor.hierarchize(torch.eye(layout.size, dtype=torch.float64)), factor.log_pivots
    for part, a, b, c in zip(parts, below, here, above):
        weights = torch.randn_like(part)
        total, atol = (weights * part).sum(), 1e-9 * max(part.abs().max().item(), 1)
        slope = (weights * rounded((c - a) / (2 * step))).sum()
        for create_graph in (False, True):
            (first,) = torch.autograd.grad(
                total, log_lengthscale, retain_graph=True, create_graph=create_graph
            )
            close(first[0], slope, rtol=1e-8, atol=atol)
        (second,) = torch.autograd.grad(first, log_lengthscale, retain_graph=True)
        close(second[0], (weights * rounded((a - 2 * b + c) / step**2)).sum(), 1e-7, 10 * atol)


def test_axes_that_share_a_batch_keep_their_own_results():
    grid = SparseGrid(5, 2, penalties=(0, 1, 0, 2, 1))
    nu, exponents = [2.5, 2.5, 0.5, 2.5, 2.2], [0, 3, -1, 1, -2]
    axes = AxisFactors(grid.layout, nu, 2 ** torch.tensor(exponents, dtype=torch.float64))
    assert sorted(len(group.log_pivots) for group in axes.groups) == [1, 1, 3]

    x = torch.rand(3, 5, dtype=torch.float64) - 0.5
    sites = axes.locate(x)
    table, first = axes.table(sites, floor=1e-100)
    for axis, increments in enumerate(axes.variance_increments(sites)):
        oracle = oracle_for("uniform", grid.layout.tops[axis], nu[axis], exponents[axis], bits=100)
        white = oracle.whiten(oracle.kernel(oracle.x, x[:, [axis]].numpy()))
        basis = table[axes.table_offsets[axis] :][: len(white)] * first[axis]
        close(basis, rounded(white / np.diag(oracle.factor)[:, None]), atol=1e-10)
        levels = np.split(white**2, [1, 3][: grid.layout.tops[axis]])
        expected = [*(level.sum(0) for level in levels), 1 - (white**2).sum(0)]
        close(increments, rounded(expected), rtol=1e-8, atol=1e-14 if nu[axis] == 2.2 else 0)


@pytest.mark.parametrize(
    ("top", "nu", "exponent", "message"),
    [
        (2, 2.5, -51, "needs λ / width between"),
        (2, 4.5, 112, "needs λ / width between"),
        (4, math.inf, 0, "loses its accuracy in float64 at level"),
        (11, 2.2, -8, "more than 2049 nodes"),
    ],
)
def test_an_axis_that_float64_cannot_factorise_is_refused(top, nu, exponent, message):
    with pytest.raises(NotPSDError, match=message):
        axis_factor(NAMED_RULES["uniform"], top, nu, 2.0**exponent)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 4.5])
@pytest.mark.parametrize(
    ("rule", "top"), [("uniform", 3), ("uniform", 1), ("boundary", 2), ("leja", 9)]
)
def test_power_series_give_the_variance_increments_of_long_axes(rule, top, nu, monkeypatch):
    monkeypatch.setattr(factors, "_MANY_AXES", 1)
    tops, exponents = [top, top, 1, 0, top], [5, 40, 9, 7, -3]
    levels = [m * row for own, row in zip(tops, np.eye(5)) for m in range(1, own + 1)]
    layout = SparseGrid.from_levels([np.zeros(5), *levels], rule=rule).layout
    factor = GridFactor(layout, [nu] * 5, 2 ** torch.tensor(exponents, dtype=torch.float64))
    terms = factor.axes.series(Packer(), of_variance=True)["terms"]
    assert (terms > 0).tolist() == [True, True, True, True, False]

    inside = torch.tensor([-0.5, -0.31, 1e-9, 0.07, 0.25 - 1e-7, 0.44, 0.5], dtype=torch.float64)
    # Outside the box, the series are out of reach.
    for x in (inside, 1.5 * inside):
        for axis, increments in enumerate(factor.increments(x[:, None].repeat(1, 5))):
            oracle = oracle_for(rule, tops[axis], nu, exponents[axis], bits=900)
            white = oracle.whiten(oracle.kernel(oracle.x, x[:, None].numpy())) ** 2
            sizes = layout.index_set.axis_sizes[axis, : tops[axis]]
            parts = [part.sum(0) for part in np.split(white, sizes)]
            expected = rounded([*parts, 1 - white.sum(0)])
            at_node = expected[-1].abs() < 1e-200
            # A level may remove nothing, so errors are also allowed to scale with what is left.
            errors = (increments - expected).abs() / (expected + expected[-1])
            assert errors[:, ~at_node].max() < 1e-9
            assert (increments[-1, at_node] == 0).all()
