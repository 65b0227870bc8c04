"""A progress bar on standard error."""

import sys
import time


class Progress:
    """Redraws itself on a terminal or in a notebook; elsewhere, prints one line per round."""

    def __init__(self, total: int, enabled: bool) -> None:
        self._total, self._enabled = total, enabled
        self._redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._start, self._drawn, self._note = time.monotonic(), 0.0, ""

    def _draw(self, done: int) -> None:
        self._drawn = time.monotonic()
        bar = ("#" * (24 * done // self._total)).ljust(24, "-")
        line = (
            f"[{bar}] {done:,}/{self._total:,} runs, {self._drawn - self._start:.0f} s{self._note}"
        )
        print(f"\r{line}" if self._redraws else f"{line}\n", end="", file=sys.stderr, flush=True)

    def ran(self, done: int) -> None:
        if self._enabled and self._redraws and time.monotonic() > self._drawn + 0.1:
            self._draw(done)

    def fitted(self, done: int, error: float, failures: int) -> None:
        self._note = f", estimated error {error:.1e}" + f", {failures:,} failed" * bool(failures)
        if self._enabled:
            self._draw(done)

    def close(self) -> None:
        if self._enabled and self._redraws:
            print(file=sys.stderr)
