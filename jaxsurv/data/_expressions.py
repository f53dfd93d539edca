"""Evaluating an expression on a table's columns. Outcomes, terms, groups and options all come this way."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from jaxsurv.data._evaluator import CONSTANTS, Evaluator, Memory
from jaxsurv.data._syntax import names_read, parse
from jaxsurv.data._table import Table
from jaxsurv.data._values import Problem, Value, as_value
from jaxsurv.errors import DataError

__all__ = ["as_value", "column_behind", "columns_read", "evaluate", "evaluate_column", "evaluate_term", "reading"]


def column_behind(name: str, table: Table) -> str | None:
    """The column that a dotted name is, or whose attribute it is."""
    parts = name.split(".")
    return next((each for end in range(len(parts), 0, -1) if (each := ".".join(parts[:end])) in table), None)


def columns_read(text: str, table: Table) -> list[str]:
    """The columns that an expression reads."""
    if text in table:
        return [text]
    names = [name for name in names_read(parse(text)) if name in table or name not in CONSTANTS]
    return list(dict.fromkeys(column for name in names if (column := column_behind(name, table)) is not None))


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Quote `text` in any complaint about it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Problem as problem:
        raise DataError(f"In {text!r}: {problem}") from problem.__cause__
    except RecursionError:
        raise DataError(f"The expression {text[:40]!r}... is too long. Compute it as a column.") from None


def evaluate(text: str, table: Table, *, keep_blanks: bool = False, memory: Memory | None = None) -> Value:
    """The value in each row of a column, or of an expression in the columns. It never runs the text as Python."""
    evaluator = Evaluator(text, table, keep_blanks, memory)
    # By itself, T or pi is far more likely to be meant for a column.
    if text in evaluator.columns or text in ("T", "F", "pi"):
        return _with_numbers(evaluator.column(text))
    with reading(text):
        value = evaluator.value(parse(text))
        if value.kind in ("list", "basis", "setting"):
            raise value.not_a("one value a row")
    return _in_each_row(value, len(table))


def _with_numbers(value: Value) -> Value:
    """A column whose values all have labels serves as its codes, as in Surv(time, died), and still has its levels."""
    with suppress(Problem):
        if value.labelled:
            return value._replace(data=value.numbers(), kind="number")
    return value


def evaluate_term(text: str, table: Table, memory: Memory) -> Value:
    """The same for a factor of a model, which may be several columns and may call on Python."""
    with reading(text):
        value = Evaluator(text, table, False, memory, python=True).value(parse(text))
        if value.kind in ("list", "setting"):
            raise value.not_a("one value a row")
    return _in_each_row(value, len(table))


def evaluate_column(name: str, table: Table, memory: Memory) -> Value:
    """The same for a factor that is a column's name, whatever it is made of."""
    return Evaluator(name, table, False, memory).column(name)


def _in_each_row(value: Value, rows: int) -> Value:
    if value.varies:
        return value
    exact = None if value.exact is None else np.broadcast_to(value.exact, rows)
    return value._replace(data=np.broadcast_to(value.data, rows), exact=exact)
