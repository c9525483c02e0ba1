"""What the clock and the signals mean for one call to `drive`. Every process hears the same."""

import contextlib
import math
import time

from manychains.runtime.devices import Hosts
from manychains.runtime.progress import Progress
from manychains.runtime.signals import Interrupts

_GRACE_SECONDS = 1.0  # after the deadline, for which a leg is waited for


class Clock:
    def __init__(
        self,
        hosts: Hosts,
        deadline: float,
        interrupts: Interrupts,
        progress: Progress,
        leg_seconds: float,
    ) -> None:
        self.hosts, self.deadline, self.leg_seconds = hosts, deadline, leg_seconds
        self.interrupts, self.progress = interrupts, progress
        self.step_seconds, self.left = math.inf, math.inf  # as last agreed
        self.signalled = False

    def stops(self, step_seconds: float) -> bool:
        """Agree on the time of a step, on that which is left, and on whether to stop."""
        own = step_seconds, time.monotonic() - self.deadline, self.interrupts.received
        self.step_seconds, late, signal = self.hosts.largest(*own)
        self.signalled = bool(signal)
        self.left, self.interrupts.received = -late, int(signal) or self.interrupts.received
        return late > 0 or bool(signal)

    def steps(self, seconds: float | None = None) -> int:
        """As many as fit in a leg, or in so many `seconds`, and before the deadline."""
        seconds = self.leg_seconds if seconds is None else seconds
        return int(max(min(seconds, self.left), 0) / self.step_seconds)

    @property
    def patience(self) -> float:
        """When to give up on a leg. One process cannot do that without the others."""
        return self.deadline + _GRACE_SECONDS if self.hosts.count == 1 else math.inf

    def compiling(self, needed: bool) -> contextlib.AbstractContextManager:
        return self.progress.compiling() if needed else contextlib.nullcontext()
