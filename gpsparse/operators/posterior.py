"""The posterior covariance at test points."""

from torch import Tensor

from gpsparse.inference.prediction import posterior_covariance, posterior_variance
from gpsparse.inference.systems import Design, Memo, Problem, Systems
from gpsparse.operators.dense import StrictSolves
from gpsparse.operators.pairwise import PairwiseOperator


class PosteriorOperator(PairwiseOperator, StrictSolves):
    """Holds the points and the tensors of a `Problem`. Its diagonal costs O(M), not O(M²)."""

    def __init__(
        self,
        scale: Tensor,
        left: Tensor,
        right: Tensor,
        *problem: Tensor,
        design: Design,
        memo: Memo,
    ) -> None:
        super().__init__(scale, left, right, *problem, design=design, memo=memo)
        self._design, self._memo = design, memo

    def _systems(self) -> Systems:
        return Systems(self._design, Problem(*self._parameters), self._memo)

    def _variances(self) -> Tensor:
        return posterior_variance(self._systems(), self.left.double())

    def _dense(self) -> Tensor:
        left = self.left.double()
        if not self._has_equal_sides():
            return self.scale * posterior_covariance(self._systems(), left, self.right.double())
        right = left if self.left is self.right else self.right.double()
        covariance = posterior_covariance(self._systems(), left, right)
        return self.scale * (covariance + covariance.mT) / 2
