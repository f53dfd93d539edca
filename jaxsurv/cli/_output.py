"""Writing files without harming any that jaxsurv did not write."""

import hashlib
import json
import os
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from jaxsurv.errors import DataError

LEDGER = ".jaxsurv-files.json"
"""Lists the checksum of each file that jaxsurv wrote in a folder, so that a rerun may replace those and no others."""
_LEDGER_VERSION = 1


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_ledger(folder: Path) -> dict[str, str]:
    path = folder / LEDGER
    if not path.exists():
        return {}
    try:
        ledger = json.loads(path.read_text(encoding="utf-8"))
        if ledger["version"] == _LEDGER_VERSION:
            return dict(ledger["sha256"])
    except (ValueError, LookupError, TypeError):
        pass
    raise DataError(f"{path} is damaged, or from a later jaxsurv. Choose another folder with --out.")


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse, before any long work, to replace a file that is not ours or that has been edited since."""
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file. --out needs a folder.")
    ours = _read_ledger(folder)
    for name in names:
        path = folder / name
        if path.exists() and (not path.is_file() or _checksum(path.read_bytes()) != ours.get(name)):
            raise DataError(f"{path} exists, and is not as jaxsurv wrote it. Move it, or choose another --out.")


def write_files(folder: Path, files: Mapping[str, bytes], retiring: Collection[str] = ()) -> None:
    """Write everything to the side first, so that a failure leaves earlier output whole.

    Any of `retiring` that an earlier run wrote, and this one does not, is removed, so that nothing stale remains.
    """
    check_writable(folder, [*files, *retiring])
    earlier = _read_ledger(folder)
    checksums = {name: earlier[name] for name in earlier if name not in retiring} | {
        name: _checksum(content) for name, content in files.items()
    }
    everything = {**files, LEDGER: json.dumps({"version": _LEDGER_VERSION, "sha256": checksums}, indent=1).encode()}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".jaxsurv-") as staging:
        for name, content in everything.items():
            Path(staging, name).write_bytes(content)
        for name in everything:
            os.replace(Path(staging, name), folder / name)
    for name in earlier.keys() - checksums.keys():
        (folder / name).unlink(missing_ok=True)


def draw_to_files() -> None:
    """A command opens no window. Matplotlib is slow to load, so call this only when there is a figure to draw."""
    import matplotlib

    matplotlib.use("agg")
