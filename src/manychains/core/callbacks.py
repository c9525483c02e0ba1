"""Python functions that compiled code calls back, as it does a black box.

JAX reports whatever such a function raises as an error of its own, so the function keeps the
exception, and `hosting` raises that in its place.

XLA may make the calls from a thread of its own while the main thread waits in compiled code.
Python then handles no signal until the program ends, but still writes each one to its wake-up
socket. That is where `check_interrupt` looks for Ctrl-C.
"""

import contextlib
import contextvars
import signal
import socket
import threading
import weakref
from collections.abc import Iterator, Sequence

from manychains.utils.context import setting

_MOST_SIGNALS = 4096  # that are looked through, at a byte each
_listeners: list[socket.socket] = []
_alive: weakref.WeakSet["HostFunction"] = weakref.WeakSet()
_met = contextvars.ContextVar[tuple[list["HostFunction"], ...]]("met", default=())


class HostFunction:
    """What a sampler needs to know of a black box."""

    def __init__(self) -> None:
        self._failure: BaseException | None = None  # the first exception in the present call
        _alive.add(self)

    @property
    def has_gradient(self) -> bool:
        raise NotImplementedError

    def _meet(self) -> None:
        """Tell the methods that are running that their program calls this function."""
        if not any(self in boxes for boxes in _met.get()):
            self._failure = None
        for boxes in _met.get():
            boxes += [self] * (self not in boxes)


def any_box_exists() -> bool:
    return bool(_alive)


def boxes_met() -> tuple[HostFunction, ...]:
    """Those that the method which is running has traced so far."""
    return tuple(_met.get()[-1]) if _met.get() else ()


def failure_of_a_box() -> BaseException | None:
    """What any of those has raised."""
    return next((box._failure for box in boxes_met() if box._failure is not None), None)


@contextlib.contextmanager
def hosting(known: Sequence[HostFunction] = ()) -> Iterator[None]:
    """Raise what a black box raised, whether it is `known` already or is traced within this."""
    listens = any_box_exists() and not _met.get()
    with setting(_met, (*_met.get(), [])), _listening() if listens else contextlib.nullcontext():
        for box in known:
            box._meet()
        try:
            yield
        except Exception:
            if (failure := failure_of_a_box()) is None:
                raise
            for box in boxes_met():
                box._failure = None
            raise failure from failure.__cause__


@contextlib.contextmanager
def _listening() -> Iterator[None]:
    """For `check_interrupt`, unless the program has its own use for Ctrl-C or for that socket."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        if (previous := signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)) != -1:
            signal.set_wakeup_fd(previous)
        _listeners.append(reader)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            _listeners.remove(reader)


def check_interrupt() -> None:
    """In any thread, raise `KeyboardInterrupt` if Ctrl-C has been pressed within `hosting`."""
    for reader in _listeners.copy():
        with contextlib.suppress(OSError):  # there is nothing to read
            if signal.SIGINT in reader.recv(_MOST_SIGNALS, socket.MSG_PEEK):
                raise KeyboardInterrupt
