"""Hold back Ctrl-C and SIGTERM until a run has been saved."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

import jax


class Interrupts:
    """Notes a signal in `received`, and passes it on at the end of the block.

    A second Ctrl-C is not held back.
    """

    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted and threading.current_thread() is threading.main_thread()
        self.received = 0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM) if self.wanted else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, _frame: object) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def __exit__(self, error: object, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._handlers = {}
        if self.received and error is None:
            signal.raise_signal(self.received)
            raise SystemExit(128 + self.received)  # the handler returned, but the run is cut short

    def pass_on(self) -> None:
        """Without waiting for the end of the block."""
        self.__exit__(None)


@contextlib.contextmanager
def sigterm_reclaimed() -> Iterator[None]:
    """Let SIGTERM do what Python believes it does.

    `jax.distributed.initialize` hands it, unknown to Python, to a service that only notes it. Other
    code may rely on that service, so it gets the signal back afterwards.
    """
    handler, main = signal.getsignal(signal.SIGTERM), threading.main_thread()
    if (
        handler is None
        or threading.current_thread() is not main
        or not jax.distributed.is_initialized()
    ):
        yield
        return
    address, number = ctypes.c_void_p, ctypes.c_int
    get = ctypes.PYFUNCTYPE(address, number)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(address, number, address)(("PyOS_setsig", ctypes.pythonapi))
    service = get(signal.SIGTERM)
    signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        put(signal.SIGTERM, service)
