"""Passing an object of the user's to a compiled kernel."""

import dataclasses
import dis
import functools
import inspect
import weakref
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import CodeType
from typing import Any, Generic, TypeVarTuple

_Values = TypeVarTuple("_Values")
_LIBRARIES = {"jaxsurv", "jax", "jaxlib", "numpy", "scipy", "numpyro", "optax"}
_LIBRARIES |= {"abc", "builtins", "collections", "dataclasses", "functools", "itertools", "math", "operator", "weakref"}
_SPECIAL = ("__call__", "__init__", "__post_init__", "__getitem__", "__getattr__")
_moment = ContextVar[object]("moment")


def _is_library(thing: object) -> bool:
    """Tell whether a module, a class or a function is of a library, whose settings are not the user's to change."""
    home = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None) or ""
    return home.partition(".")[0] in _LIBRARIES


def _globals_in(code: CodeType) -> set[str]:
    """Return the names of the globals that some code reads. Raise TypeError if it imports a module of the user's."""
    steps = list(dis.get_instructions(code))
    if any(step.opname == "IMPORT_NAME" and step.argval.partition(".")[0] not in _LIBRARIES for step in steps):
        raise TypeError
    own = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_globals_in(inner) for inner in code.co_consts if inspect.iscode(inner)))


def _parts(value: Any) -> Iterable[object] | None:
    """Return all that a value holds or reads, or None if it is a constant. Raise TypeError if that cannot be told."""
    if isinstance(value, tuple):
        return type(value), *value
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if inspect.isfunction(value) and not _is_library(value):
        read = [value.__globals__.get(name) for name in sorted(_globals_in(value.__code__))]
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, *(vars(value) | (value.__kwdefaults__ or {})).items(), *read, *held
    if inspect.isclass(value) and not _is_library(value):
        members = [member for name, member in vars(value).items() if name[:2] != "__" or name in _SPECIAL]
        return weakref.ref(value), *value.__bases__, *members
    if dataclasses.is_dataclass(value) and not inspect.isclass(value) and value.__dataclass_params__.frozen:  # type: ignore[attr-defined]
        others = {} if _is_library(type(value)) else getattr(value, "__dict__", {})
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value)), *others.items()
    if inspect.ismodule(value):
        constant = _is_library(value)
    else:
        constant = _is_library(type(value)) and (callable(value) or not hasattr(value, "__dict__"))
    if not constant:
        raise TypeError
    hash(value)  # which an array or a list refuses
    return None


def _identity(value: object, within: tuple[int, ...] = ()) -> Hashable:
    """Return a key that two values share only if they, and the variables that they read, are equal now."""
    if id(value) in within:
        return within.index(id(value))
    parts = _parts(value)
    return type(value), value if parts is None else tuple(_identity(part, (*within, id(value))) for part in parts)


class Static(Generic[*_Values]):
    """Functions and methods, as a static argument. Those of equal frozen dataclasses share a compiled program.

    A program has the values that its code read when it was traced. So whatever reads a variable that has changed since,
    or an object that may have changed within, is compiled afresh.
    """

    def __init__(self, *value: *_Values) -> None:
        self._value = value
        objects = _moment.get(object()), *(one if inspect.ismethod(one) else id(one) for one in value)
        self._reads = self._read_now()
        self._key = self._reads or objects
        self._hash = hash(self._key)

    def _read_now(self) -> Hashable:
        with suppress(TypeError, ValueError):  # the second is from a closure's variable that is not yet set
            return _identity(self._value)
        return None

    @property
    def value(self) -> tuple[*_Values]:
        """What it holds. If that is traced after a variable has changed, the program is shared with no other."""
        if self._reads is not None and self._reads != self._read_now():
            self._reads, self._key = None, object()
        return self._value

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[*_Values]]:
        return Static, self._value


@contextmanager
def unchanging() -> Iterator[None]:
    """Within this the user cannot change anything, so one object of theirs is compiled once, however it is made."""
    token = _moment.set(object())
    try:
        yield
    finally:
        _moment.reset(token)
