"""What a run that was killed leaves behind does not hinder the next."""

import os
import subprocess
import sys

import pytest

from jaxsurv.cli._output import LEDGER, as_written, write_files
from tests.cli.running import contents
from tests.support import HERE, refused

NEW = {"a.csv": b"3", "c.csv": b"4"}


@pytest.mark.parametrize("moves", range(4))
@pytest.mark.parametrize("earlier", [{}, {"a.csv": b"1", "b.csv": b"2"}], ids=["empty", "used"])
def test_a_run_that_is_killed_between_two_moves_can_be_run_again(tmp_path, earlier, moves):
    write_files(tmp_path, earlier)
    (tmp_path / "mine.txt").write_bytes(b"mine")
    code = f"""
import os, pathlib
from jaxsurv.cli._output import write_files
move, left = os.replace, iter(range({moves}, -1, -1))
os.replace = lambda *paths: move(*paths) if next(left) else os._exit(9)
write_files(pathlib.Path({str(tmp_path)!r}), {NEW}, ["b.csv"])
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=HERE.parent, check=False).returncode == 9
    assert any(path.is_dir() for path in tmp_path.iterdir())
    write_files(tmp_path, {"a.csv": b"5", "c.csv": b"6"}, ["b.csv"])
    assert set(contents(tmp_path)) == {*NEW, LEDGER, "mine.txt"} and as_written(tmp_path) == {*NEW}
    (tmp_path / "a.csv").write_bytes(b"1")
    with refused("not as jaxsurv wrote it"):
        write_files(tmp_path, NEW)


def test_an_entry_of_the_cache_that_is_cut_short_is_written_again(tmp_path):
    code = """
import os, pathlib, jax
from jaxsurv.cli._main import _plain_warnings
with _plain_warnings():
    for size in (100, 0, None):
        jax.clear_caches()
        jax.jit(lambda x: x + 1)(1.0)
        (entry,) = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*-cache")
        assert entry.stat().st_size > 100
        size is None or os.truncate(entry, size)
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    options = {"cwd": HERE.parent, "env": os.environ | cache, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", code], check=False, **options)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
