"""The errors and warnings that jaxsurv raises."""

import dataclasses
import functools
import json
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, ParamSpec, TypeVar, cast


class JaxsurvError(Exception):
    """The base of every error that jaxsurv raises."""


class DataError(JaxsurvError, ValueError):
    """The data, the formula or an option cannot be used as given."""


class ConvergenceError(DataError):
    """A model has no usable estimate on these data, or on too many of their resamples."""


class JaxsurvWarning(UserWarning):
    """The base of every warning that jaxsurv gives. A result keeps its own in `.warnings`."""


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_PACKAGE = os.path.dirname(__file__) + os.sep
_given: ContextVar[list[JaxsurvWarning] | None] = ContextVar("jaxsurv_warnings", default=None)
_gathered: ContextVar[list[str] | None] = ContextVar("jaxsurv_gathered", default=None)
_options: ContextVar[Mapping[str, str] | None] = ContextVar("jaxsurv_options", default=None)


@contextmanager
def options_spelt(spellings: Mapping[str, str]) -> Iterator[None]:
    """Word messages for the user of a command or a plan, who has only these options, and writes them so."""
    token = _options.set(spellings)
    try:
        yield
    finally:
        _options.reset(token)


def spelt(name: str, value: str | None = None) -> str:
    """Return an option, or its setting to a word, as the reader of a message would write it.

    Messages call this as they are made. Nothing translates a finished one, since it may hold the user's own names.
    """
    spelling = (_options.get() or {}).get(name)
    if value is None:
        return spelling or (name if "." in name else f"`{name}`")
    if spelling is None:
        return f"{name}={value!r}"
    return (
        f"{spelling} {shlex.quote(value)}"
        if spelling.startswith("-")
        else f"{spelling} = {json.dumps(value, ensure_ascii=False)}"
    )


def if_settable(name: str, advice: str, otherwise: str = "") -> str:
    """Return `advice` if the reader of the message has this option, as a user of Python always does."""
    options = _options.get()
    return advice if options is None or name in options else otherwise


def in_python(advice: str, otherwise: str = "") -> str:
    """Return `advice` to a user of Python, and `otherwise` to the user of a command or a plan."""
    return advice if _options.get() is None else otherwise


def warn(message: str) -> None:
    """Warn at the user's own line, once per public call, and keep the warning for the result being built."""
    given = _given.get()
    warning = JaxsurvWarning(message)
    if given is not None:
        if any(str(earlier) == message for earlier in given):
            return
        given.append(warning)
    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def keeps_warnings(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Add the warnings given during a call to the `.warnings` of the frozen result that it returns."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        outer = _given.get()
        given: list[JaxsurvWarning] = []
        token = _given.set(given)
        try:
            result = cast(Any, function(*args, **kwargs))
        finally:
            _given.reset(token)
            if outer is not None:
                known = {str(warning) for warning in outer}
                outer.extend(warning for warning in given if str(warning) not in known)
        kept = {str(warning): warning for warning in (*result.warnings, *given)}
        return cast(_Result, dataclasses.replace(result, warnings=tuple(kept.values())))

    return wrapper


@contextmanager
def gathering_warnings() -> Iterator[list[str]]:
    """In this thread, put the library's warnings in a list instead of giving them. The caller must report them."""
    gathered: list[str] = []
    tokens = _gathered.set(gathered), _given.set(None)
    try:
        yield gathered
    finally:
        _gathered.reset(tokens[0])
        _given.reset(tokens[1])


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{spelt(name)} is {value!r}; it must be one of {', '.join(map(repr, choices))}.")


_TRACED = "It is traced by JAX, so use jax.numpy, with jnp.where in place of `if` or a mask."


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
