"""Passing an object of the user's to a compiled kernel."""

import dataclasses
import dis
import functools
import inspect
import sys
import weakref
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import CodeType
from typing import Any, Generic, TypeVarTuple

from jaxsurv.errors import DataError, JaxsurvError

_Values = TypeVarTuple("_Values")
_LIBRARIES = {"jaxsurv", "jax", "jaxlib", "numpy", "scipy", "numpyro", "optax", *sys.stdlib_module_names} - {"__main__"}
_moment = ContextVar[object]("moment")
_TRACED = "It is traced by JAX, so use jax.numpy, with jnp.where in place of `if` or a mask."


def _is_library(thing: object) -> bool:
    """Tell whether a module, a class or a function is of a library, whose settings are not the user's to change."""
    home = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None) or ""
    return home.partition(".")[0] in _LIBRARIES


def _globals_in(code: CodeType) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_globals_in(inner) for inner in code.co_consts if inspect.iscode(inner)))


def _parts(value: Any) -> Iterable[object] | None:
    """Return all that a value holds or reads, or None if it is a constant. Raise TypeError if that cannot be told."""
    if isinstance(value, tuple):
        return value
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
        members = [member for name, member in vars(value).items() if name == "__call__" or not name.startswith("__")]
        return weakref.ref(value), *value.__bases__, *members
    if dataclasses.is_dataclass(value) and not inspect.isclass(value) and value.__dataclass_params__.frozen:  # type: ignore[attr-defined]
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    if inspect.ismodule(value):
        constant = _is_library(value)
    else:
        constant = _is_library(type(value)) and (callable(value) or not hasattr(value, "__dict__"))
    if not constant or not isinstance(value, Hashable):
        raise TypeError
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
        self.value = value
        self._key: Hashable = _moment.get(object()), *(one if inspect.ismethod(one) else id(one) for one in value)
        with suppress(TypeError, ValueError):  # the second is from a closure's variable that is not yet set
            hash(key := _identity(value))
            self._key = key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[*_Values]]:
        return Static, self.value


@contextmanager
def unchanging() -> Iterator[None]:
    """Within this the user cannot change anything, so one object of theirs is compiled once, however it is made."""
    token = _moment.set(object())
    try:
        yield
    finally:
        _moment.reset(token)


@contextmanager
def users_code(name: str, users: bool = True, rules: str = _TRACED) -> Iterator[None]:
    """If the code that fails is the user's, say so, and what it has to be. The traceback stays attached."""
    try:
        yield
    except JaxsurvError:
        raise
    except Exception as error:
        if not users:
            raise
        said = str(error).partition("\n")[0]
        raise DataError(f"{name} failed: {said}\n{rules}") from error
