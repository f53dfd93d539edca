"""Showing how far long work has come."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG_EVERY = 5.0
"""Seconds before the first line of progress in a log. The gaps then grow, so that hours of work make few lines."""


@contextmanager
def _in_log(total: int, label: str) -> Iterator[Callable[[float], object]]:
    begun, done, finished = time.monotonic(), [0.0], threading.Event()

    def write() -> None:
        while not finished.wait(max(LOG_EVERY, (time.monotonic() - begun) / 4)):
            print(
                f"{label}: {done[0] / total:.0%} done after {time.monotonic() - begun:.0f} s",
                file=sys.stderr,
                flush=True,
            )

    def advance(amount: float) -> None:
        done[0] += amount

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield advance
    finally:
        finished.set()
        writer.join()


@contextmanager
def progress_bar(total: int, label: str | None) -> Iterator[Callable[[float], object]]:
    """A function that advances a bar, which shows only with a `label` and for long work.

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
