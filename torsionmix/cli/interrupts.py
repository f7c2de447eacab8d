"""End a command promptly on Ctrl-C, or on a scheduler's SIGTERM."""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torsionmix._io.partial_outputs import remove_partial_outputs

INTERRUPTED = 130

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# How long the stack has to unwind before the process is ended without it. By judgement.
_GRACE_SECONDS = 1.0


@contextmanager
def ending_promptly(report: Callable[[], object]) -> Iterator[None]:
    """Let either signal raise `KeyboardInterrupt` inside, and exit if that takes too long.

    Python raises only between its own instructions, so not while Numba compiles or while a kernel
    or BLAS runs. But it writes the signal's number to a socket at once. A thread waits there, and
    if need be removes unfinished files, calls ``report`` and ends the process.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    has_ended = threading.Event()

    def watch() -> None:
        while received := reader.recv(1):
            if received[0] in _SIGNALS and not has_ended.wait(_GRACE_SECONDS):
                try:
                    remove_partial_outputs()
                    report()
                finally:
                    os._exit(INTERRUPTED)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    previous_descriptor = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        has_ended.set()
        signal.set_wakeup_fd(previous_descriptor)
        signal.signal(signal.SIGTERM, previous_handler)
        writer.shutdown(socket.SHUT_WR)
        watcher.join()
        writer.close()
        reader.close()
