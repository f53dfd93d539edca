"""A folder of finished chunks. Its format is described in docs/simulation.md, and is at version 1."""

import ast
import dataclasses
import functools
import hashlib
import inspect
import io
import json
import os
import re
import textwrap
import uuid
import zipfile
from pathlib import Path
from types import CodeType, FunctionType

import numpy as np

from jaxsurv.assumptions import Assumption
from jaxsurv.errors import DataError, warn
from jaxsurv.estimands import Estimand
from jaxsurv.runtime import writing
from jaxsurv.simulation._job import Job, Outcome, Task

VERSION, MANIFEST = 1, "study.json"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)-(\d+)\.npz")
_LIBRARIES = ("jaxsurv", "jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "builtins")


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else content.encode()).hexdigest()[:16]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if inspect.iscode(inner)))


def _source(function: FunctionType) -> str:
    """Without its comments and layout. Bytecode stands in where there is no source."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        code = function.__code__
        return repr((code.co_code, code.co_names, [each for each in code.co_consts if not inspect.iscode(each)]))


def _own_members(kind: type) -> dict[str, object]:
    """What the user wrote in a class of theirs, and in its bases."""
    own = [each for each in reversed(kind.__mro__) if each.__module__.partition(".")[0] not in (*_LIBRARIES, "abc")]
    members = {name: value for each in own for name, value in vars(each).items() if not name.startswith("__")}
    return {name: getattr(value, "fget", getattr(value, "__func__", value)) for name, value in members.items()}


def fingerprint(thing: object, seen: tuple[int, ...] = ()) -> str:
    """What a design or a method computes: its source and the constants that it reads, or a library's name for it."""
    inner = functools.partial(fingerprint, seen=(*seen, id(thing)))
    if id(thing) in seen:
        return "..."
    if thing is None or isinstance(thing, str | int | float):
        return repr(thing.item() if isinstance(thing, np.generic) else thing)
    if isinstance(thing, tuple | list):
        return f"({', '.join(map(inner, thing))})"
    if isinstance(thing, dict):
        return inner(sorted((str(key), inner(value)) for key, value in thing.items()))
    if isinstance(thing, functools.partial):
        return inner(thing.func) + (inner((thing.args, thing.keywords)) if thing.args or thing.keywords else "")
    if isinstance(thing, Assumption | Estimand) and (members := _own_members(type(thing))):
        return f"{type(thing).__name__} {_digest(inner((members, vars(thing))))}"
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        # Fields at their defaults are left out, so that a later release may add one.
        fields = [(each, getattr(thing, each.name)) for each in dataclasses.fields(thing)]
        changed = [f"{each.name}={inner(value)}" for each, value in fields if inner(value) != inner(each.default)]
        return f"{type(thing).__name__}({', '.join(changed)})"
    if hasattr(thing, "__array__") and not isinstance(thing, type):
        return _digest(repr(np.asarray(thing).tolist()))
    if hasattr(thing, "arg_constraints") and not isinstance(thing, type):
        return type(thing).__name__ + inner({key: value for key, value in vars(thing).items() if key[0] != "_"})
    function = getattr(getattr(thing, "fun", thing), "__wrapped__", getattr(thing, "fun", thing))
    name = getattr(function, "__name__", type(function).__name__)
    if not inspect.isfunction(function) or (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return name
    read = {name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__}
    read |= inspect.getclosurevars(function).nonlocals
    return f"{name} {_digest(_source(function) + inner((function.__defaults__, function.__kwdefaults__, read)))}"


def _write(path: Path, content: bytes) -> None:
    """To the side first, so that the name never holds part of a file."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with writing:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)


class Checkpoint:
    """Opening one that belongs to another study changes nothing in it."""

    def __init__(self, folder: str | os.PathLike[str], job: Job) -> None:
        self._folder, self._job = Path(folder), job
        ours: dict[str, object] = {
            "version": VERSION,
            "seed": job.seed,
            "design": f"{job.design.name}: {fingerprint(job.design.generate)}",
            "scenarios": job.grid,
            "estimands": job.estimands,
            "truth": [[f"{value:.8g}" for value in row] for row in job.truths],
            "methods": [[names, fingerprint(method)] for names, method in job.methods],
        }
        text, path = json.dumps(ours, indent=1), self._folder / MANIFEST
        self._study = _digest(json.dumps(ours, sort_keys=True))
        if path.is_file():
            self._compare(json.loads(text), path)
        elif self._folder.is_file() or any(each.suffix != ".partial" for each in self._folder.glob("*")):
            raise DataError(f"{folder} is not a checkpoint: it has no {MANIFEST}. Give a new or an empty folder.")
        else:
            self._folder.mkdir(parents=True, exist_ok=True)
            _write(path, text.encode())

    def _compare(self, ours: dict[str, object], path: Path) -> None:
        try:
            theirs = json.loads(path.read_text(encoding="utf-8"))
            differences = [(part, theirs[part], value) for part, value in ours.items() if theirs[part] != value]
        except (ValueError, LookupError, TypeError):
            raise DataError(f"{path} is damaged, or from a later jaxsurv. Give another folder.") from None
        for part, before, now in differences:
            if isinstance(now, list) and isinstance(before, list) and len(before) == len(now):
                before, now = next(pair for pair in zip(before, now, strict=True) if pair[0] != pair[1])
            raise DataError(
                f"The checkpoint in {self._folder} is from another study. It differs in its {part}: "
                f"{str(before)[:300]} there, and {str(now)[:300]} here. It is left as it is; give another folder."
            )

    def load(self) -> list[tuple[Task, Outcome]]:
        """Every chunk that is whole. A damaged one is removed, to be computed again."""
        found, damaged = [], []
        for path in sorted(self._folder.iterdir()):
            if (name := _CHUNK.fullmatch(path.name)) is None:
                continue
            try:
                with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
                    owner, task = str(stored["study"]), Task(*stored["task"].tolist())
                    outcome = Outcome(*(stored[part] for part in Outcome._fields))
            except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
                damaged.append(path)
                continue
            if owner != self._study or task != tuple(map(int, name.groups())):
                raise DataError(f"{path} is from another study, or has been renamed. Move it out of the checkpoint.")
            found.append((task, outcome))
        for path in damaged:
            warn(f"{path} was truncated or damaged, and is computed again.")
            path.unlink()
        return found

    def save(self, task: Task, outcome: Outcome) -> None:
        """Keep one chunk."""
        content = io.BytesIO()
        np.savez(content, study=self._study, task=task, **outcome._asdict())
        _write(self._folder / "chunk-{}-{}-{}.npz".format(*task), content.getvalue())
