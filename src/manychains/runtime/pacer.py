"""Run a pure loop in short stretches, between which come progress, the time limit and Ctrl-C."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from manychains.core.cache import run_compiled
from manychains.core.checks import check_positive
from manychains.core.derivatives import is_transformed
from manychains.core.interrupts import listening
from manychains.core.pytrees import PyTree
from manychains.runtime import loops
from manychains.runtime.progress import Progress

_STRETCH_SECONDS = 0.25  # prompt to a person, and a thousand times the cost of a pause
_MOST_GROWTH = 16  # from one stretch to the next, since a few steps may have been unusually quick
_MOST_STEPS = 2**30  # in a stretch, which counts them in 32 bits


class Pacer:
    """The clock and the progress bar of one call. The clock chooses only where a loop pauses.

    Attributes:
        most: The steps to take in the next stretch.
        cut_short: Whether the time limit has stopped a loop.
    """

    def __init__(self, progress: object, max_seconds: object, unit: str = "steps") -> None:
        self.progress = Progress(progress, silent=is_transformed(), unit=unit)
        self.limit = _check_limit(max_seconds)
        self.deadline = time.monotonic() + self.limit
        self.most, self.cut_short = 1, False
        self._exits = contextlib.ExitStack()
        self._program: Callable | None = None  # the last to be started

    def __enter__(self) -> Self:
        self._exits.enter_context(listening())
        self._exits.callback(self.progress.close)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._exits.close()
        if error is None:
            self.progress.note("stopped by max_seconds" if self.cut_short else "finished")
        # Ctrl-C in a call back to Python comes out of the compiled code as an error's text.
        elif isinstance(error, RuntimeError | ValueError) and "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None

    def run(
        self,
        method: Callable[..., loops.Loop],
        show: Callable[[loops.Status], None],
        *arguments: PyTree,
        **settings: object,
    ) -> Any:
        """The result of a loop, after at least one step. The rest is as for `run_compiled`."""
        if is_transformed():
            return run_compiled(loops.whole, *arguments, method=method, **settings)
        with self.starting(method) as new:
            state, advance, conclude = run_compiled(
                loops.begin, *arguments, known_by=loops.whole, method=method, **settings
            )
            jax.block_until_ready(state)  # Ctrl-C ends this wait, but not one inside a later call
            if new:  # so that no stretch is timed with the compiler
                state, _ = jax.block_until_ready(advance(state, np.int32(0)))
        taken = 0
        while True:  # each stretch takes a step, and a loop has only so many
            began = time.perf_counter()
            state, status = advance(state, np.int32(self.most))
            status = jax.device_get(jax.block_until_ready(status))
            self.measure(int(status.steps) - taken, since=began)
            taken = int(status.steps)
            show(status)
            if status.finished or self.stops():
                return conclude(state)

    @contextlib.contextmanager
    def starting(self, program: Callable) -> Iterator[bool]:
        """Whether `program` is new to this call. If so, show the time that it takes to start."""
        new, self._program = program is not self._program, program
        with self.progress.compiling("starting") if new else contextlib.nullcontext():
            yield new

    def measure(self, steps: int, since: float) -> None:
        """Size the next stretch by the last, which began `since` on the performance counter."""
        rate = steps / max(time.perf_counter() - since, 1e-9)
        seconds = min(_STRETCH_SECONDS, self.deadline - time.monotonic())
        self.most = max(int(min(rate * seconds, _MOST_GROWTH * self.most, _MOST_STEPS)), 1)

    def stops(self) -> bool:
        """Whether the work that remains must be left undone."""
        self.cut_short = time.monotonic() >= self.deadline
        return self.cut_short

    @property
    def ending(self) -> str:
        """How the problem of a result that was cut short begins."""
        return f"The run was cut short by max_seconds={self.limit:g}"


def _check_limit(max_seconds: object) -> float:
    if max_seconds is None:
        return math.inf
    if is_transformed():
        raise TypeError(
            "max_seconds cannot be kept under jit, vmap or grad, which have no clock. Leave it "
            "out, or make the call outside them"
        )
    if (limit := check_positive("max_seconds", max_seconds)).ndim:
        raise ValueError(f"max_seconds must be one number; got {limit}")
    return float(limit)
