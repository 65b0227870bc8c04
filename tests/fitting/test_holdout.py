import math

import torch
from helpers import close, smooth

from gpsparse import SparseGrid, SparseGridGP, refine
from gpsparse.fitting.refinement import last_third, outermost, seen_part
from gpsparse.models.conditioning import posterior_of

BOX = [0, 0, 0], [1, 2, 1]


def part(model, blocks):
    posterior = posterior_of(model)
    return seen_part(posterior, blocks(posterior))


def test_held_out_blocks_are_those_of_the_design_without_its_failed_tail():
    small = SparseGrid(3, 2, lower=BOX[0], upper=BOX[1])
    whole = SparseGridGP(small, smooth(small.points)).eval()
    large = refine(whole, 120)
    y = smooth(large.points).index_fill(0, torch.arange(len(small), len(large)), math.nan)
    broken = SparseGridGP(large, y, missing="ignore")
    for blocks in (outermost, last_third):
        close(part(broken, blocks), part(whole, blocks), atol=1e-9)
    order = torch.randperm(len(large))
    shuffled = SparseGrid.from_points(large.points[order], lower=BOX[0], upper=BOX[1])
    broken = SparseGridGP(shuffled, y[order], missing="ignore")
    close(part(broken, outermost), part(whole, outermost), atol=1e-9)
