"""Covariances between arbitrary points."""

import torch
from helpers import close, random_points, wave

from gpsparse import SparseGrid, SparseGridGP
from gpsparse.inference import problems
from gpsparse.operators import pairwise

GRID = SparseGrid(2, 3)


def test_large_covariances_in_strips(monkeypatch):
    model, x = SparseGridGP(GRID, wave(GRID, GRID.points)).eval(), random_points(GRID, 37)
    whole, y = model(x).covariance_matrix, torch.randn(37, dtype=torch.float64)
    monkeypatch.setattr(problems, "WORKING_NUMBERS", 10_000)
    monkeypatch.setattr(pairwise, "WORKING_NUMBERS", 200)
    close(model(x).covariance_matrix, whole, atol=1e-15)
    close(model(x).lazy_covariance_matrix @ y, whole @ y, atol=1e-14)
