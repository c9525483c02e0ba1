"""Hold back Ctrl-C and SIGTERM until a run's draws are safe."""

import contextlib
import ctypes
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

import jax


class Interrupts:
    """Notes a signal in `received`, and passes it on at the end of the block.

    A second Ctrl-C is not held back. If it `ends_quietly`, Ctrl-C alone is noted, and is passed on
    only by `pass_on`, since an exception would take with it draws that are saved nowhere.
    """

    def __init__(self, ends_quietly: bool) -> None:
        self.ends_quietly = ends_quietly
        self.received = 0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        main = threading.current_thread() is threading.main_thread()  # which alone has signals
        for number in (signal.SIGINT, signal.SIGTERM) if main else ():
            if self.ends_quietly:  # a handler of the program's own has its own plans
                handler = signal.getsignal(number)
                held = number == signal.SIGINT and handler is signal.default_int_handler
            else:
                held = signal.getsignal(number) not in (signal.SIG_IGN, None)
            if held:
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, _frame: object) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def __exit__(self, error: object = None, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._handlers = {}
        if self.received and error is None and not self.ends_quietly:
            signal.raise_signal(self.received)
            raise SystemExit(128 + self.received)  # the handler returned, but the run is cut short

    def pass_on(self) -> None:
        """Without waiting for the end of the block."""
        self.ends_quietly = False
        self.__exit__()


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
