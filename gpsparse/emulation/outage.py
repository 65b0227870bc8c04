"""Telling a simulator that has stopped working from points at which it fails."""

from scipy.spatial import KDTree

from gpsparse.emulation.checkpoint import Checkpoint
from gpsparse.emulation.tables import scaled
from gpsparse.grids.layout import Box

#: This many surprising failures in a row suggest an outage. If a fifth of the runs fail at random,
#: that happens by chance once in 400,000 runs.
STREAK = 8
# The map of known runs is rebuilt when they have grown by this factor, so its cost stays linear.
_STALE = 1.1


class OutageWatch:
    """Keeps failures in doubt until a run that began after them has worked.

    A failure is surprising unless the nearest run that is not in doubt failed too.

    Attributes:
        doubtful: When each failure in doubt ended, by row.
    """

    def __init__(self, checkpoint: Checkpoint, box: Box) -> None:
        self._checkpoint, self._box = checkpoint, box
        self.doubtful: dict[int, float] = {}
        self._surprising: dict[int, bool] = {}
        self._streak = STREAK
        self._tree: KDTree | None = None
        self._failed: list[bool] = []

    def failed(self, row: int, ended: float) -> None:
        self.doubtful[row] = ended

    def worked(self, began: float) -> None:
        self.doubtful = {row: ended for row, ended in self.doubtful.items() if ended > began}

    def false_alarm(self) -> None:
        """The simulator works after all. Ask for more evidence next time."""
        self.doubtful, self._streak = {}, 2 * self._streak

    def alarmed(self, round_is_over: bool = False) -> bool:
        """Whether to suspect an outage. Half the evidence will do if a design is to rest on it."""
        needed = self._streak // 2 if round_is_over else self._streak
        if len(self.doubtful) < needed or self._checkpoint.outputs is None:
            return False
        return sum(map(self._is_surprising, self.doubtful)) >= needed

    def _is_surprising(self, row: int) -> bool:
        if row not in self._surprising:
            runs = self._checkpoint.runs
            if self._tree is None or len(runs) - len(self.doubtful) > _STALE * len(self._failed):
                known = [run for other, run in runs.items() if other not in self.doubtful]
                self._tree = KDTree(scaled([run.x for run in known], self._box))
                self._failed = [run.y is None for run in known]
            _, nearest = self._tree.query(scaled(runs[row].x, self._box))
            self._surprising[row] = not self._failed[nearest]
        return self._surprising[row]
