"""A folder of finished chunks. Its format is described in docs/contributing.md, and is at version 2."""

import inspect
import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxsurv.data import listing
from jaxsurv.errors import DataError, warn
from jaxsurv.estimands import Estimand
from jaxsurv.files import sole_writer
from jaxsurv.runtime import writing
from jaxsurv.simulation._fingerprint import digest_of, fingerprint, names_in, state_of
from jaxsurv.simulation._job import Job, Task, TaskOutcome
from jaxsurv.simulation._method import Ready

VERSION, MANIFEST = 2, "study.json"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)-(\d+)(?:-[0-9a-f]{16})?\.npz")
_IDENTITY = ("seed", "design", "scenarios")
_MODEL = 2
"""Raise it when a release corrects the numbers that a method gives. Those of jaxsurv 0.2.0 and earlier are model 1."""
_UNCORRECTED = (
    *("Aft", "Aipcw", "BuckleyJames", "Cox", "Ipcw", "KaplanMeier", "Plain"),
    *("Presmoothed", "PresmoothedKaplanMeier", "WeightedKaplanMeier"),
)
"""The parts of the library that give the same numbers under every model."""


def _may_be_corrected(method: object) -> bool:
    """Return whether a method calls on any part of the library whose numbers depend on its model."""
    fingerprint(method, met=(met := list[object]()))
    for thing in met:
        named: Any = thing if inspect.isroutine(thing) or isinstance(thing, type | ModuleType) else type(thing)
        home = named.__name__ if isinstance(named, ModuleType) else getattr(named, "__module__", None) or ""
        if home.partition(".")[0] == "jaxsurv" and named.__name__ not in _UNCORRECTED:
            return True
        if inspect.isfunction(named) and any(name.startswith("jaxsurv") for name in names_in(named.__code__)):
            return True  # It imports the library itself.
    return False


def _write(path: Path, content: bytes) -> None:
    """Write a file to the side and then rename it, so that its name never holds part of it."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with writing, sole_writer(path.parent):
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)


def _digest_json(part: object) -> str:
    return digest_of(json.dumps(part, sort_keys=True))


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return a stored manifest at the present version.

    A chunk of version 1 names the digest of its manifest, and holds all of its methods, so that manifest is kept.
    """
    if manifest["version"] not in (1, VERSION):
        raise ValueError(manifest["version"])
    current = {part: manifest[part] for part in (*_IDENTITY, "estimands")} | {"version": VERSION}
    current["methods"] = [[list(names), source] for names, source in manifest["methods"]]
    current |= {part: dict(manifest.get(part, {})) for part in ("models", "settings")}
    return current | {"version_1": manifest if manifest["version"] == 1 else manifest["version_1"]}


class Checkpoint:
    """The folder of one study. Opening it changes nothing, and it may hold other methods and another truth."""

    def __init__(self, folder: str | os.PathLike[str], job: Job) -> None:
        self._folder, self._job, self._path = Path(folder), job, Path(folder) / MANIFEST
        design, methods = state_of(job.design.generate), {names: state_of(method) for names, method in job.methods}
        ours = {
            "version": VERSION,
            "seed": job.seed,
            "design": f"{job.design.name}: {design.fingerprint}",
            "scenarios": job.grid,
            "estimands": job.estimands,
            "methods": [[names, state.fingerprint] for names, state in methods.items()],
            "version_1": None,
        }
        self._ours = json.loads(json.dumps(ours))
        self._study = _digest_json([self._ours[part] for part in _IDENTITY])
        self._methods = [_digest_json(method) for method in self._ours["methods"]]
        self._ours["models"] = dict.fromkeys(self._methods, _MODEL)
        parts = zip(["design", *self._methods], [design, *methods.values()], strict=True)
        self._ours["settings"] = {key: state.settings for key, state in parts}
        self._outdated: dict[int, str] = {}
        if self._path.is_file():
            self._manifest, self._written = self._merged(), False
        elif self._folder.is_file() or any(path.suffix != ".partial" for path in self._folder.glob("*")):
            raise DataError(f"{folder} is not a checkpoint: it has no {MANIFEST}. Give a new or an empty folder.")
        else:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._manifest, self._written = self._ours, False
            _write(self._path, json.dumps(self._manifest, indent=1).encode())

    def _refuse(self, part: str, before: object, now: object, remedy: str = "give another folder") -> DataError:
        """Return the error for a folder whose study differs from the job's in this part."""
        if isinstance(now, list) and isinstance(before, list) and len(before) == len(now):
            before, now = next(pair for pair in zip(before, now, strict=True) if pair[0] != pair[1])
        return DataError(
            f"The checkpoint in {self._folder} is from another study. It differs in its {part}: "
            f"{str(before)[:300]} there, and {str(now)[:300]} here. It is left as it is; {remedy}."
        )

    def _merged(self) -> dict[str, Any]:
        """Return the stored manifest with the job's new methods, unless it is another study's."""
        try:
            theirs, ours = _migrated(json.loads(self._path.read_text(encoding="utf-8"))), self._ours
        except (ValueError, LookupError, TypeError):
            raise DataError(f"{self._path} is damaged, or from a later jaxsurv. Give another folder.") from None
        for part in _IDENTITY:
            if theirs[part] != ours[part]:
                raise self._refuse(part, theirs[part], ours[part])
        new = [method for method in ours["methods"] if method not in theirs["methods"]]
        for now, before in ((now, before) for now in new for before in theirs["methods"]):
            if set(now[0]) & set(before[0]):
                raise self._refuse("methods", before, now, "give the method another name, or give another folder")
        if any(theirs["settings"].get(key, digest) != digest for key, digest in ours["settings"].items()):
            raise DataError(
                f"The checkpoint in {self._folder} is from another study. The design or a method reads an object, a "
                "class or a module in which a value has changed. It is left as it is; give another folder."
            )
        before, now = theirs["estimands"], ours["estimands"]
        # A method of the user's may answer by name, and then its stored values are not those of the new names.
        by_place = all(isinstance(method, Ready) for _, method in self._job.methods)
        by_place |= isinstance(self._job.design.truth, Estimand)  # these names are not the user's
        if before != now and (len(before) != len(now) or set(before) & set(now) or not by_place):
            raise self._refuse("estimands", before, now, "keep the truth's names, as in truth={NAME: ...}")
        return theirs | {"methods": theirs["methods"] + new, "settings": ours["settings"] | theirs["settings"]}

    def _read(self, path: Path) -> tuple[bool, Task, list[str], TaskOutcome]:
        """Read a chunk: whether it is this study's, its replicates, the digest of each row's method, and its rows."""
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
            owner, task = str(stored["study"]), Task(*stored["task"].tolist())
            values, truth, remarks = (stored[part] for part in ("values", "truth", "remarks"))
            if "methods" in stored:
                outcome = TaskOutcome(values, truth, remarks, stored["targets"])
                return owner == self._study, task, stored["methods"].tolist(), outcome
        old = self._manifest["version_1"] or {"methods": []}
        rows = [_digest_json(method) for method in old["methods"] for _ in method[0]]
        return owner == _digest_json(old), task, rows, TaskOutcome(values, truth, remarks, np.full(len(rows), ""))

    def load(self) -> list[tuple[Task, TaskOutcome]]:
        """Return the job's part of every chunk that is whole. A damaged one is removed, to be computed again."""
        chunks, damaged = [], []
        for path in sorted(self._folder.iterdir()):
            if (name := _CHUNK.fullmatch(path.name)) is None:
                continue
            try:
                ours, task, stored, outcome = self._read(path)
            except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
                damaged.append(path)
                continue
            if not ours or task[:3] != tuple(map(int, name.groups())):
                raise DataError(f"{path} is from another study, or has been renamed. Move it out of the checkpoint.")
            if rows := [row for row, method in enumerate(stored) if method in self._methods]:
                places = tuple(dict.fromkeys(self._methods.index(stored[row]) for row in rows))
                part = TaskOutcome(
                    outcome.values[:, rows], outcome.truth, outcome.remarks[:, rows], outcome.targets[rows]
                )
                chunks.append((task._replace(methods=places), part))
        self._note_models({place for task, _ in chunks for place in task.methods})
        for path in damaged:
            warn(f"{path} was truncated or damaged, and is computed again.")
            path.unlink()
        return chunks

    def _note_models(self, stored: set[int]) -> None:
        """Find the methods whose stored answers are from another model. Every other method now takes this one."""
        for place, (names, method) in enumerate(self._job.methods):
            digest = self._methods[place]
            if place in stored and self._manifest["models"].get(digest) != _MODEL and _may_be_corrected(method):
                self._outdated[place] = listing(map(repr, names))
            else:
                self._manifest["models"][digest] = _MODEL

    def refuse_mixing(self, missing: Iterable[Task]) -> None:
        """Let another model's answers be read, and let none of this model's be added to them."""
        if not self._outdated:
            return
        said = (
            f"The answers of {listing(self._outdated.values())} in {self._folder} are from another version of jaxsurv. "
            "The default hazard model was corrected after 0.2.0, so this version may give other answers"
        )
        remedy = "To run it afresh, give the method another name, or give another folder."
        if any(place in self._outdated for task in missing for place in task.methods):
            raise DataError(f"{said}, and adds no replicates to those. The folder is left as it is. {remedy}")
        warn(f"{said}. {remedy}")

    def save(self, task: Task, outcome: TaskOutcome) -> None:
        """Keep one chunk. Its name has the digest of its first method, unless it holds the folder's first."""
        if not self._written:
            _write(self._path, json.dumps(self._manifest, indent=1).encode())
            with sole_writer(self._folder):
                for abandoned in self._folder.glob(f".{'[0-9a-f]' * 32}.partial"):  # by a run that was killed
                    abandoned.unlink(missing_ok=True)
            self._written = True
        rows = [self._methods[place] for place in task.methods for _ in self._job.methods[place][0]]
        suffix = "" if _digest_json(self._manifest["methods"][0]) in rows else f"-{rows[0]}"
        content = io.BytesIO()
        np.savez(content, study=self._study, task=task[:3], methods=rows, **outcome._asdict())
        _write(self._folder / f"chunk-{task.scenario}-{task.first}-{task.stop}{suffix}.npz", content.getvalue())
