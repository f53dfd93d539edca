"""Evaluating an expression on a table's columns, with missing values kept missing.

The syntax tree is walked here, and never given to `eval`. A comparison with a missing value is missing, and `&` and `|`
follow three-valued logic, so `False & missing` is False.
"""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data._syntax import dotted_name, names_read, parse
from jaxsurv.data._table import Table, tidy
from jaxsurv.data._wording import listing, suggestion
from jaxsurv.errors import DataError, warn

Kind = Literal["number", "logical", "text", "date"]


class Value(NamedTuple):
    """A scalar or one element a row. All but text are float64, with NaN for missing; dates and durations are days."""

    data: Any
    kind: Kind

    @property
    def missing(self) -> Any:
        return pd.isna(self.data)

    @property
    def absent(self) -> Any:
        """Missing, or blank text that was kept so that it can be compared with a label."""
        if self.kind != "text" or not np.ndim(self.data):
            return self.missing
        return tidy(pd.Series(self.data, dtype=object)).isna().to_numpy()


_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_OF_ONE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil", "round", "sign")
_OF_TWO = {"minimum": np.minimum, "pmin": np.minimum, "maximum": np.maximum, "pmax": np.maximum}
_OTHERS = ("where", "ifelse", "isin", "isna", "notna", "fillna", "between", "I")
_ALIASES = {"isnull": "isna", "notnull": "notna", "isnan": "isna", "ifelse": "where"}
_CONSTANTS = {"inf": np.inf, "Inf": np.inf, "np.inf": np.inf}
_DAY = pd.Timedelta(days=1)


def as_value(column: pd.Series) -> Value:
    """A column in the form that expressions work on."""
    if isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.is_numeric_dtype(column.cat.categories):
        column = column.astype(float)
    if pd.api.types.is_complex_dtype(column.dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers; it needs real ones.")
    if pd.api.types.is_numeric_dtype(column.dtype):
        kind: Kind = "logical" if pd.api.types.is_bool_dtype(column.dtype) else "number"
        return Value(column.to_numpy(dtype=float, na_value=np.nan), kind)
    if pd.api.types.is_timedelta64_dtype(column.dtype):
        return Value((column / _DAY).to_numpy(float), "number")
    if pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date"):
        return Value(((pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / _DAY).to_numpy(float), "date")
    return Value(column.to_numpy(dtype=object, na_value=None), "text")


def columns_read(text: str, table: Table) -> list[str]:
    """The columns that an expression reads."""
    return [text] if text in table else [name for name in dict.fromkeys(names_read(parse(text))) if name in table]


def evaluate(text: str, table: Table, *, keep_blanks: bool = False) -> Value:
    """The value in each row of a column, or of an expression in the columns."""
    if text in table:
        return as_value(table.column(text, keep_blanks=keep_blanks))
    try:
        with np.errstate(all="ignore"):
            value = _Evaluator(text, table, keep_blanks).value(parse(text))
    except RecursionError:
        raise DataError(f"The expression {text[:40]!r}... is too long. Compute it as a column.") from None
    return Value(np.broadcast_to(value.data, len(table)), value.kind)


def _logical(truth: Any, missing: Any) -> Value:
    return Value(np.where(missing, np.nan, truth), "logical")


class _Evaluator:
    def __init__(self, text: str, table: Table, keep_blanks: bool) -> None:
        self.text, self.table, self.keep_blanks = text, table, keep_blanks

    def error(self, problem: str) -> DataError:
        return DataError(f"In {self.text!r}: {problem}")

    def value(self, node: ast.expr) -> Value:
        if (name := dotted_name(node)) is not None:
            if name in _CONSTANTS and name not in self.table:
                return Value(_CONSTANTS[name], "number")
            return as_value(self.table.column(name, keep_blanks=self.keep_blanks))
        match node:
            case ast.Constant(value=str(label)):
                return Value(np.array(label, dtype=object), "text")
            case ast.Constant(value=int(number) | float(number)):
                return Value(float(number) if number < 1e308 else np.inf, "number")
            case ast.UnaryOp(op=ast.Not()):
                return Value(1 - self.truth(node.operand), "logical")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return Value(self.number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1), "number")
            case ast.BoolOp():
                return self.connect([self.truth(part) for part in node.values], float(isinstance(node.op, ast.Or)))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self.arithmetic(node)
            case ast.Compare():
                pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
                return self.connect([self.compare(*pair).data for pair in pairs], 0.0)
            case ast.Call(keywords=[]):
                return self.call(node)
        raise self.error(f"{ast.unparse(node)} is not allowed. Use columns, arithmetic, comparisons, &, | and ~.")

    def number(self, node: ast.expr) -> Any:
        value = self.value(node)
        if value.kind in ("text", "date"):
            raise self.error(f"{ast.unparse(node)} is {value.kind.replace('date', 'a date')}, and a number is needed.")
        return value.data

    def truth(self, node: ast.expr) -> Any:
        data = self.number(node)
        if not np.all((data == 0) | (data == 1) | np.isnan(data)):
            raise self.error(f"{ast.unparse(node)} is not true or false. Compare it with a value.")
        return data

    @staticmethod
    def connect(parts: list[Any], decisive: float) -> Value:
        decided = functools.reduce(np.logical_or, [part == decisive for part in parts])
        unknown = functools.reduce(np.logical_or, [np.isnan(part) for part in parts])
        return _logical(np.where(decided, decisive, 1 - decisive), unknown & ~decided)

    def arithmetic(self, node: ast.BinOp) -> Value:
        left, right, operation = self.value(node.left), self.value(node.right), _ARITHMETIC[type(node.op)]
        if left.kind == "date" and operation is np.subtract and right.kind in ("date", "text"):
            return Value(left.data - self.date(right, node.right), "number")
        if left.kind == "text" and operation is np.subtract and right.kind == "date":
            return Value(self.date(left, node.left) - right.data, "number")
        if left.kind == "date" and operation in (np.add, np.subtract) and right.kind == "number":
            return Value(operation(left.data, right.data), "date")
        for value, part in ((left, node.left), (right, node.right)):
            if value.kind in ("text", "date"):
                self.number(part)
        return Value(operation(left.data, right.data), "number")

    def date(self, value: Value, node: ast.expr) -> Any:
        if value.kind == "date":
            return value.data
        try:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                return as_value(pd.Series(pd.to_datetime([node.value], format="%Y-%m-%d"))).data[0]
        except ValueError:
            pass
        raise self.error(f"{ast.unparse(node)} is not a date. Write a date as '2024-03-31'.")

    def compare(self, first: ast.expr, op: ast.cmpop, second: ast.expr) -> Value:
        if isinstance(op, ast.In | ast.NotIn):
            found = self.among(first, second)
            return found if isinstance(op, ast.In) else Value(1 - found.data, "logical")
        left, right = self.value(first), self.value(second)
        if "date" in (left.kind, right.kind):
            left, right = Value(self.date(left, first), "number"), Value(self.date(right, second), "number")
        if (left.kind == "text") != (right.kind == "text"):
            words, other = (first, second) if left.kind == "text" else (second, first)
            raise self.error(
                f"{ast.unparse(words)} is text and {ast.unparse(other)} is a number, so they can never be equal. "
                "Quote a label, or convert the column to numbers."
            )
        if isinstance(op, ast.Eq | ast.NotEq):
            self.check_label(first, left, second)
            self.check_label(second, right, first)
            return _logical((left.data == right.data) == isinstance(op, ast.Eq), left.missing | right.missing)
        if left.kind == "text" or type(op) not in _ORDERINGS:
            raise self.error("compare labels with ==, != or `in`, and test for a missing value with .isna().")
        return _logical(_ORDERINGS[type(op)](left.data, right.data), left.missing | right.missing)

    def check_label(self, column: ast.expr, value: Value, label: ast.expr) -> None:
        if value.kind == "text" and np.ndim(value.data) and isinstance(label, ast.Constant):
            seen = pd.unique(value.data[~value.missing])
            if label.value not in set(seen):
                hint = suggestion(str(label.value), seen)
                warn(f"In {self.text!r}: no row has {ast.unparse(column)} equal to {label.value!r}. {hint}")

    def among(self, item: ast.expr, choices: ast.expr) -> Value:
        match choices:
            case ast.List(elts=options) | ast.Tuple(elts=options) | ast.Set(elts=options) if options:
                pass
            case ast.Call(func=ast.Name(id="c"), args=options) if options:
                pass
            case _:
                raise self.error("`in` needs a list of values, as in reason in ['lost', 'withdrew'].")
        return self.connect([self.compare(item, ast.Eq(), option).data for option in options], 1.0)

    def call(self, node: ast.Call) -> Value:
        name, arguments = dotted_name(node.func) or "", list(node.args)
        if isinstance(node.func, ast.Attribute):
            name = node.func.attr
            if dotted_name(node.func.value) not in ("np", "pd"):
                arguments.insert(0, node.func.value)
        match _ALIASES.get(name, name), arguments:
            case function, [only] if function in _OF_ONE:
                return Value(getattr(np, function)(self.number(only)), "number")
            case function, [first, second] if function in _OF_TWO:
                return Value(_OF_TWO[function](self.number(first), self.number(second)), "number")
            case "I", [only]:
                return self.value(only)
            case (("isna" | "notna") as function, [only]):
                return _logical(self.value(only).absent == (function == "isna"), False)
            case "isin", [item, choices]:
                return self.among(item, choices)
            case "between", [item, low, high]:
                return self.value(ast.Compare(low, [ast.LtE(), ast.LtE()], [item, high]))
            case "fillna", [item, filler]:
                return self.choose(np.asarray(self.value(item).absent, float), filler, item)
            case "where", [condition, first, second] if len(node.args) == 3:
                return self.choose(self.truth(condition), first, second)
        known = listing([*_OF_ONE, *_OF_TWO, *_OTHERS], 30)
        raise self.error(f"cannot call {ast.unparse(node)}. The functions are {known}. Or compute it as a column.")

    def choose(self, condition: Any, first: ast.expr, second: ast.expr) -> Value:
        yes, no = self.value(first), self.value(second)
        kinds = {yes.kind, no.kind}
        if len(kinds) > 1 and kinds != {"number", "logical"}:
            raise self.error(f"{ast.unparse(first)} and {ast.unparse(second)} are not of one kind.")
        chosen = np.where(condition == 1, yes.data, no.data)
        blank: Any = None if yes.kind == "text" else np.nan
        return Value(np.where(np.isnan(condition), blank, chosen), yes.kind if len(kinds) == 1 else "number")
