"""Showing how far long work has come."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

LOG_EVERY = 5.0
"""Seconds before the first line of progress in a log. The gaps then grow, so that hours of work make few lines."""
_counting: list[str] = []
"""The labels of the work that is now writing its progress in the log."""


@contextmanager
def _now_and_then(line: Callable[[float], str], first: float) -> Iterator[None]:
    """From a thread, write what `line` makes of the seconds that have passed, unless that is empty."""
    begun, finished = time.monotonic(), threading.Event()

    def write() -> None:
        while not finished.wait(max(first, (time.monotonic() - begun) / 4)):
            if text := line(time.monotonic() - begun):
                sys.stderr.write(f"{text}\n")
                sys.stderr.flush()

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield
    finally:
        finished.set()
        writer.join()


@contextmanager
def _in_log(total: int, label: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts the work done, and write its share to the log now and then."""
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done += amount

    def line(seconds: float) -> str:
        if label not in _counting:
            _counting.append(label)
        return f"{label}: {done / max(total, 1):.0%} done after {seconds:.0f} s"

    try:
        with _now_and_then(line, LOG_EVERY):
            yield advance
    finally:
        if label in _counting:
            _counting.remove(label)


def signs_of_life() -> AbstractContextManager[None]:
    """Write a line to a log now and then, during work that has no measure, such as reading or compiling."""
    if os.environ.get("JAXSURV_PROGRESS") != "log" or sys.stderr is None or sys.stderr.isatty():
        return nullcontext()
    return _now_and_then(lambda seconds: "" if _counting else f"Still working after {seconds:.0f} s", 2 * LOG_EVERY)


@contextmanager
def progress_bar(total: int, label: str | None) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar, which shows only with a `label` and for long work.

    Off a terminal or a notebook there is instead a line now and then, if the variable JAXSURV_PROGRESS is "log".
    """
    if label is None or sys.stderr is None:
        yield lambda _: None
    elif "ipykernel" in sys.modules or sys.stderr.isatty():
        from tqdm.auto import tqdm

        look = "{l_bar}{bar}| {elapsed}<{remaining}"
        with tqdm(total=total, desc=label, delay=1.0, leave=False, bar_format=look) as bar:
            yield lambda amount: bar.update(min(amount, total - bar.n))
    elif os.environ.get("JAXSURV_PROGRESS") == "log":
        with _in_log(total, label) as advance:
            yield advance
    else:
        yield lambda _: None
