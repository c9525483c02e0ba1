"""The progress bar."""

import sys
from typing import Any

from manychains.core.checks import check_choice


class Progress:
    """A bar for warm-up and then one for sampling. "auto" shows them to a person, after a second."""

    def __init__(self, setting: Any) -> None:
        check_choice("progress", setting, ("auto", True, False))
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.shown = watched if setting == "auto" else bool(setting)
        self.delay = 1.0 if setting == "auto" else 0.0
        self.bar: Any = None
        self.phase = ""

    def update(self, phase: str, done: int, total: int | None) -> None:
        if not self.shown:
            return
        if phase != self.phase:
            from tqdm.auto import tqdm

            self.close()
            self.phase = phase
            self.bar = tqdm(desc=phase, total=total, unit=" steps", delay=self.delay)
        self.bar.update(done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
