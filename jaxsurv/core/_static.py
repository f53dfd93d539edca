"""Passing an object of the user's to a compiled kernel."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from jaxsurv.errors import DataError, JaxsurvError

_Value = TypeVar("_Value")
_TRACED = "It is traced by JAX, so use jax.numpy, with jnp.where in place of `if` or a mask."


class Static(Generic[_Value]):
    """Equal frozen dataclasses share a compiled program. Anything else may have changed, and is compiled afresh."""

    def __init__(self, value: _Value) -> None:
        self.value = value
        self._key: object = object()
        if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
            try:
                self._key = hash(value), value
            except TypeError:
                return

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@contextmanager
def users_code(name: str, rules: str = _TRACED) -> Iterator[None]:
    """Say whose code failed, and what it has to be. The traceback stays attached."""
    try:
        yield
    except JaxsurvError:
        raise
    except Exception as error:
        said = str(error).partition("\n")[0]
        raise DataError(f"{name} failed: {said}\n{rules}") from error
