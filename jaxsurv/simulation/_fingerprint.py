"""Text that identifies a design or a method in any process, for a checkpoint and for extending a study."""

import argparse
import ast
import dataclasses
import functools
import hashlib
import inspect
import sys
import textwrap
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.assumptions import Assumption
from jaxsurv.estimands import Estimand

_LIBRARIES = ("jaxsurv", "jax", "jaxlib", "numpy", "scipy", "pandas", "numpyro", "builtins")
_NAMESPACES = (SimpleNamespace, argparse.Namespace)


def digest_of(content: str | bytes) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else content.encode()).hexdigest()[:16]


def names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(names_in(inner) for inner in code.co_consts if inspect.iscode(inner)))


def _source(function: FunctionType) -> str:
    """Return a function's source without its comments and layout. Bytecode stands in where there is no source."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        code = function.__code__
        return repr(
            (code.co_code, code.co_names, [constant for constant in code.co_consts if not inspect.iscode(constant)])
        )


def _own_members(kind: type) -> dict[str, object]:
    """Return what the user wrote in a class of theirs, and in its bases."""
    bases = [base for base in reversed(kind.__mro__) if base.__module__.partition(".")[0] not in (*_LIBRARIES, "abc")]
    members = {name: value for base in bases for name, value in vars(base).items() if not name.startswith("__")}
    return {name: getattr(value, "fget", getattr(value, "__func__", value)) for name, value in members.items()}


def fingerprint(thing: object, seen: tuple[int, ...] = (), met: list[object] | None = None) -> str:
    """Return text that identifies a design or a method: its source and the constants that it reads, or its name.

    Everything that it is made of, or reads, is added to `met`.
    """
    inner = functools.partial(fingerprint, seen=(*seen, id(thing)), met=met)
    if met is not None:
        met.append(thing)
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
        return f"{type(thing).__name__} {digest_of(inner((members, vars(thing))))}"
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        # Fields at their defaults are left out, so that a later release may add one.
        fields = [(field, getattr(thing, field.name)) for field in dataclasses.fields(thing)]
        changed = [f"{field.name}={inner(value)}" for field, value in fields if inner(value) != inner(field.default)]
        return f"{type(thing).__name__}({', '.join(changed)})"
    if hasattr(thing, "__array__") and not isinstance(thing, type):
        return digest_of(repr(np.asarray(thing).tolist()))
    if hasattr(thing, "arg_constraints") and not isinstance(thing, type):
        return type(thing).__name__ + inner({key: value for key, value in vars(thing).items() if key[0] != "_"})
    function = getattr(getattr(thing, "fun", thing), "__wrapped__", getattr(thing, "fun", thing))
    name = getattr(function, "__name__", type(function).__name__)
    if not inspect.isfunction(function) or (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return name
    read = {name: function.__globals__[name] for name in names_in(function.__code__) if name in function.__globals__}
    read |= inspect.getclosurevars(function).nonlocals
    return f"{name} {digest_of(_source(function) + inner((function.__defaults__, function.__kwdefaults__, read)))}"


class State(NamedTuple):
    """A design's generator or a method, as it is now."""

    fingerprint: str
    settings: str
    """A digest of the numbers and the text in any objects, classes and modules of the user's that it reads."""


def state_of(thing: object) -> State:
    """Return the fingerprint and the settings, from one walk through all that it reads."""
    text = fingerprint(thing, met=(met := list[object]()))
    holders = [
        holder for one in met for holder in (one, type(one)) if isinstance(one, _NAMESPACES) or _is_users(holder)
    ]
    found = {
        f"{name}={fingerprint(value)}"
        for holder in holders
        for name, value in getattr(holder, "__dict__", {}).items()
        if isinstance(name, str) and name[:1] != "_" and isinstance(value, str | int | float | np.ndarray | jax.Array)
    }
    return State(text, digest_of(repr(sorted(found))))


def _is_users(thing: object) -> bool:
    home = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", "builtins")
    return str(home).partition(".")[0] not in {*_LIBRARIES, *sys.stdlib_module_names} - {"__main__"}
