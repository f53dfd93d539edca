"""Writing files without harming any that jaxsurv did not write."""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from jaxsurv.errors import DataError
from jaxsurv.files import sole_writer
from jaxsurv.runtime import writing

LEDGER = ".jaxsurv-files.json"
"""Lists the checksum of each file that jaxsurv wrote in a folder, so that a rerun may replace those and no others."""
_LEDGER_VERSION = 1
_DURING, _STAGING = f"{LEDGER}.during", ".jaxsurv-"
_CAUSES = {
    errno.ENOTDIR: "a part of it is a file, not a folder",
    errno.EEXIST: "a part of it is a file or a broken link, not a folder",
    errno.ENAMETOOLONG: "the name is too long",
    errno.EACCES: "you have no permission to write there",
    errno.EROFS: "the disk is read-only",
    errno.ENOSPC: "the disk is full",
}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_ledger(folder: Path) -> dict[str, set[str]]:
    """Return the checksums that each file may have. There are two if a run was killed as it replaced it."""
    path = folder / LEDGER
    if not path.exists():
        return {}
    try:
        ledger = json.loads(path.read_text(encoding="utf-8"))
        if ledger["version"] == _LEDGER_VERSION:
            lists = [dict(ledger["sha256"]), dict(ledger.get("replacing", {}))]
            return {name: {checksums[name] for checksums in lists if name in checksums} for name in lists[0] | lists[1]}
    except (ValueError, LookupError, TypeError):
        pass
    raise DataError(f"{path} is damaged, or from a later jaxsurv. Choose another folder with --out.")


def _ledger(**lists: Mapping[str, str]) -> bytes:
    return json.dumps({"version": _LEDGER_VERSION, **lists}, indent=1).encode()


@contextlib.contextmanager
def _explained(path: Path, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, str(error.strerror).lower())
        raise DataError(f"Cannot write to {path}: {cause}. Choose another {flag}.") from None


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """Yield a place to write in `folder`.

    It goes afterwards, with any folder that was made for it and is still empty.
    """
    with writing:
        made = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with sole_writer(folder), tempfile.TemporaryDirectory(dir=folder, prefix=_STAGING) as staging:
                for abandoned in folder.glob(_STAGING + "[a-z0-9_]" * 8):  # by a run that was killed
                    if abandoned.name != Path(staging).name:
                        shutil.rmtree(abandoned, ignore_errors=True)
                yield Path(staging)
        finally:
            for place in made:
                with contextlib.suppress(OSError):
                    place.rmdir()


def check_folder(folder: Path, names: Iterable[str] = (LEDGER,), flag: str = "--out") -> None:
    """Refuse a folder in which files of these names cannot be made. Only trying tells; the try leaves no trace."""
    if os.path.isfile(folder):
        raise DataError(f"{folder} is a file. {flag} needs a folder.")
    with _explained(folder, flag), _staging(folder) as staging:
        (staging / max(names, key=len)).write_bytes(b"\n")


def _checksums_as_written(folder: Path) -> dict[str, str]:
    ledger = _read_ledger(folder)
    paths = (path for path in sorted(folder.glob("*")) if path.name in ledger and path.is_file())
    return {path.name: digest for path in paths if (digest := _checksum(path.read_bytes())) in ledger[path.name]}


def as_written(folder: Path) -> set[str]:
    """Return the files in a folder that jaxsurv wrote, and that nobody has edited since."""
    return set(_checksums_as_written(folder))


def files_of_report(folder: Path) -> set[str]:
    """Return the files that the manifest in a folder lists, if it has one."""
    try:
        return set(json.loads((folder / "manifest.json").read_bytes())["outputs"])
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def check_writable(folder: Path, names: Collection[str]) -> None:
    """Refuse, before any long work, a folder that cannot be written or a file that is not ours to replace."""
    check_folder(folder, [LEDGER, *names])
    with _explained(folder, "--out"):
        ours = as_written(folder)
    for name in names:
        if os.path.lexists(path := folder / name) and name not in ours:
            raise DataError(f"{path} exists, and is not as jaxsurv wrote it. Move it, or choose another --out.")


def write_files(folder: Path, files: Mapping[str, bytes], retiring: Collection[str] = ()) -> None:
    """Write everything to the side first, so that a failure leaves earlier output whole.

    Any of `retiring` that an earlier run wrote, and this one does not, is removed, so that nothing stale remains.
    """
    check_writable(folder, [*files, *retiring])
    with _explained(folder, "--out"), _staging(folder) as staging:
        earlier = _checksums_as_written(folder)
        checksums = {name: digest for name, digest in earlier.items() if name not in retiring}
        checksums |= {name: _checksum(content) for name, content in files.items()}
        ledgers = {_DURING: _ledger(sha256=checksums, replacing=earlier), LEDGER: _ledger(sha256=checksums)}
        for name, content in {**files, **ledgers}.items():
            (staging / name).write_bytes(content)
        # The ledger vouches for the old files and the new before any moves, so a run that is killed leaves no stranger.
        os.replace(staging / _DURING, folder / LEDGER)
        for name in earlier.keys() - checksums.keys():
            (folder / name).unlink()
        for name in [*files, LEDGER]:
            os.replace(staging / name, folder / name)


def check_new_file(path: Path) -> None:
    """Refuse a file that exists, or that cannot be made."""
    if os.path.lexists(path):
        raise DataError(f"{path} exists. Move it, or give --out the name of a new file.")
    with _explained(path, "--out"), _staging(path.parent) as staging:
        (staging / path.name).write_bytes(b"\n")


def write_new_file(path: Path, content: bytes) -> None:
    """Write a file that is the user's from the start: it is in no ledger, and goes over no other."""
    check_new_file(path)
    with _explained(path, "--out"), _staging(path.parent) as staging:
        (staging / path.name).write_bytes(content)
        os.replace(staging / path.name, path)


def draw_to_files() -> None:
    """Stop Matplotlib from opening windows. It is slow to load, so call this only when there is a figure to draw."""
    import matplotlib

    matplotlib.use("agg")
