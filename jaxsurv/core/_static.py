"""Passing an object of the user's to a compiled kernel."""

import dataclasses
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVarTuple

from jaxsurv.errors import DataError, JaxsurvError

_Values = TypeVarTuple("_Values")
_TRACED = "It is traced by JAX, so use jax.numpy, with jnp.where in place of `if` or a mask."


def _identity(value: object) -> object:
    """Return a key that equal values share, if nothing in them can change, and otherwise a key of their own."""
    if inspect.ismethod(value):
        return value.__func__, _identity(value.__self__)
    frozen = dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen  # type: ignore[union-attr]
    try:
        return (hash(value), value) if frozen or value is None or inspect.isfunction(value) else object()
    except TypeError:
        return object()


class Static(Generic[*_Values]):
    """Functions and methods, as a static argument. Those of equal frozen dataclasses share a compiled program.

    Any other object may have changed, so its methods are compiled afresh.
    """

    def __init__(self, *value: *_Values) -> None:
        self.value, self._key = value, tuple(map(_identity, value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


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
