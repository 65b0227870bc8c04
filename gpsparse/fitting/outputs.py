"""The size of each output: the units in which a fit measures everything."""

import math

import torch

from gpsparse.models.conditioning import Training

_EPS = torch.finfo(torch.float64).eps


class Outputs:
    """Summaries of the targets, one per output.

    Attributes:
        values: (..., n) the targets themselves.
        least, centre, most: The minimum, median and maximum.
        varies: False for an output that is constant to rounding, which says nothing about λ.
        spread: The root mean square about the median; for a constant output, its rounding.
        counts, count: The observations of each output that varies, and their total (at least 1).
    """

    def __init__(self, training: Training, learns_offset: bool) -> None:
        shape = torch.broadcast_shapes(
            training.residuals.shape[:-1], training.covariance.batch_shape
        )
        y = training.targets.detach().expand(*shape, -1)
        self.least, self.most = y.nan_to_num(math.inf).amin(-1), y.nan_to_num(-math.inf).amax(-1)
        self.centre = y.nanmedian(-1).values
        size, span = torch.maximum(self.most, -self.least), self.most - self.least
        self.varies = span > 4 * _EPS * size
        deviation = ((y - self.centre[..., None]) / span[..., None]).square().nanmean(-1).sqrt()
        rounding = _EPS * torch.where(size > 0, size, 1)
        self.spread = torch.where(self.varies, span * deviation, rounding)
        if not learns_offset:
            # The kernel must then explain a constant, unless the fixed mean happens to.
            offset = training.residuals.abs().amax(-1)
            unexplained = ~self.varies & (offset > 4 * _EPS * size)
            self.spread = torch.where(unexplained, offset, self.spread)
            self.varies = self.varies | unexplained
        self.counts = (~y.isnan()).sum(-1) * self.varies
        self.values = y
        self.count = max(int(self.counts.sum()), 1)
