"""What surrounds every command: its messages, its exit status, and Ctrl-C."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxsurv.cli._cache import UNREADABLE, discard_unreadable, use_cache
from jaxsurv.cli._start import tune_process
from jaxsurv.errors import JaxsurvError, JaxsurvWarning
from jaxsurv.runtime import exit_on_interrupt, signs_of_life


@contextmanager
def _progress_in_logs() -> Iterator[None]:
    chosen = "JAXSURV_PROGRESS" in os.environ
    os.environ.setdefault("JAXSURV_PROGRESS", "log")
    try:
        with signs_of_life():
            yield
    finally:
        if not chosen:
            del os.environ["JAXSURV_PROGRESS"]


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Each is one line on the standard error, given once."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not discard_unreadable(str(message)) and str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurvWarning)
        warnings.filterwarnings("always", UNREADABLE)
        warnings.showwarning = show
        yield


def main() -> None:
    """Run the command. Bad input gets a short message and exit status 2, and Ctrl-C gets status 130."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console with no γ must not end the run
    with exit_on_interrupt(), _progress_in_logs(), _plain_warnings():
        tune_process()
        from jaxsurv.cli._app import app
        from jaxsurv.cli._options import join_lists

        use_cache()
        try:
            app(join_lists(sys.argv[1:]), prog_name="jaxsurv")
        except (JaxsurvError, OSError) as error:
            print(f"Error: {_describe(error)}", file=sys.stderr)
            sys.exit(2)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)
