"""Let a call back to Python hear Ctrl-C.

XLA may make such calls from a thread of its own while the main thread waits in compiled code.
Python then handles no signal until the program ends, but still writes each to its wake-up socket.
"""

import contextlib
import signal
import socket
import threading
from collections.abc import Iterator

_MOST_SIGNALS = 4096  # that are looked through, at a byte each
_listeners: list[socket.socket] = []


@contextlib.contextmanager
def listening() -> Iterator[None]:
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
    """In any thread, raise `KeyboardInterrupt` if Ctrl-C has been pressed within `listening`."""
    for reader in _listeners.copy():
        with contextlib.suppress(OSError):  # there is nothing to read
            if signal.SIGINT in reader.recv(_MOST_SIGNALS, socket.MSG_PEEK):
                raise KeyboardInterrupt
