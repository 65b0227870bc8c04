"""A progress bar on standard error."""

import sys
import threading

from tqdm.auto import tqdm

from gpsparse.models.history import History

# Seconds between updates, where they replace one another and where they pile up in a log.
_ON_SCREEN, _IN_A_LOG = 0.1, 30


class Progress(tqdm):
    """Counts runs, and shows the last round's estimated error."""

    # Executors may fork, which is unsafe beside tqdm's own thread.
    monitor_interval = 0

    def __init__(self, done: int, total: int, enabled: bool) -> None:
        on_screen = enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        super().__init__(
            initial=done,
            total=total,
            disable=not enabled,
            miniters=1,
            mininterval=_ON_SCREEN if on_screen else _IN_A_LOG,
            bar_format="{l_bar}{bar}| {n:,}/{total:,} runs [{elapsed}<{remaining}{postfix}]",
        )

    def say(self, message: str) -> None:
        """Print a line, even if there is no bar."""
        self.write(message, file=sys.stderr)

    def show(self, history: History) -> None:
        if history.errors:
            failed = f", {len(history.failures):,} failed" if history.failures else ""
            self.set_postfix_str(f"estimated error {history.errors[-1]:.1e}{failed}")


# tqdm's default lock would settle the program's multiprocessing start method.
Progress.set_lock(threading.RLock())
