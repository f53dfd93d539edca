"""Ending the command at Ctrl-C, even while compiled code runs. This module loads nothing heavy."""

import os
import shutil
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

writing = threading.RLock()
"""Hold this while changing files. Ctrl-C waits for it, so that none is left half written."""
_scratch: set[str] = set()


@contextmanager
def scratch_folder() -> Iterator[str]:
    """Yield a temporary folder, which is removed at the end and also at Ctrl-C."""
    with writing:
        _scratch.add(folder := tempfile.mkdtemp(prefix="jaxsurv-"))
    try:
        yield folder
    finally:
        with writing:
            shutil.rmtree(folder, ignore_errors=True)
            _scratch.remove(folder)


def _watch(signals: socket.socket) -> None:
    """Wait for Ctrl-C on the wake-up socket. Then let any writing finish, remove scratch folders, and exit."""
    while received := signals.recv(64):
        if signal.SIGINT in received:
            with writing:
                for folder in _scratch:
                    shutil.rmtree(folder, ignore_errors=True)
                with suppress(OSError):
                    os.write(2, b"\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")
                os._exit(128 + signal.SIGINT)


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Make Ctrl-C end the process at once, with status 130.

    Python runs a handler only when the main thread returns to it, which a compilation or a sampler puts off for
    minutes. But it writes the signal's number to the wake-up descriptor at once, and a thread of ours reads that.
    A process that was started with Ctrl-C ignored, or that has a handler of its own, is left as it is.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    ours, pythons = socket.socketpair()
    pythons.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(ours,), daemon=True)
    watcher.start()
    earlier = signal.set_wakeup_fd(pythons.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier)
        pythons.close()
        watcher.join()
        ours.close()
