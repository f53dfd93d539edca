"""Evaluating an expression on a table's columns. Outcomes, terms, groups and options all come this way.

The evaluator walks Python's syntax tree itself, and calls only the listed `FUNCTIONS`, so text from a plan runs no
code. The one exception is a model's term in a Python program, whose other steps go to `run_python`.
"""

import ast
import operator
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from numpy.typing import NDArray

from jaxsurv.arrays import Flags
from jaxsurv.data._functions import ATTRIBUTES, FUNCTIONS, SUMMARIES, Call, days_since_1970, find_call, unknown_function
from jaxsurv.data._operators import (
    Kind,
    Operand,
    Problem,
    Relation,
    as_factor,
    calculate,
    compare,
    connect,
    in_each_row,
    is_factor,
    is_labelled,
    items,
    kind_of,
    name_of,
    negate,
    normalised,
    numbers,
    one_a_row,
    unfactored,
    varies,
    wrong_kind,
)
from jaxsurv.data._python import needs_python, run_python
from jaxsurv.data._syntax import dotted_name, names_read, parse
from jaxsurv.data._table import Table
from jaxsurv.data._transforms import CONTRASTS, State, recoded
from jaxsurv.data._wording import listing, other_spellings, reads_as_censored, show, suggestion
from jaxsurv.errors import DataError, warn

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_RELATIONS: dict[type, Relation] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
CONSTANTS: dict[str, object] = {
    **dict.fromkeys(("inf", "Inf", "np.inf"), np.inf),
    **dict.fromkeys(("NA", "NaN", "np.nan"), np.nan),
    "pi": np.pi,
    "np.pi": np.pi,
    "np.e": np.e,
    "T": True,
    "F": False,
    "int": int,
    "float": float,
    **CONTRASTS,
}
"""The names that need no column. A column of the same name comes first."""


class Value(NamedTuple):
    """A column, or the result of an expression, in the form that the rest of the library reads."""

    column: pd.Series
    """With its levels, its time zone, or every digit of its integers."""
    kind: Kind
    data: NDArray
    """Text as objects, with None for missing. All else is float64 with NaN, and dates and durations are days."""

    @property
    def missing(self) -> Flags:
        """Return the rows that have no value."""
        return self.column.isna().to_numpy()


def as_value(column: pd.Series) -> Value:
    """Return a column of any of pandas' types as a `Value`."""
    contrasts, column = column.attrs.get("contrasts"), normalised(column)
    column.attrs["contrasts"], kind = contrasts, kind_of(column)
    if kind == "text":
        return Value(column, kind, unfactored(column).to_numpy(object, na_value=None))
    return Value(column, kind, numbers(days_since_1970(column) if kind == "date" else column))


@dataclass
class Memory:
    """What expressions took from the fitted rows (levels, knots, means), so that a new row is judged by itself."""

    states: dict[str, State] = field(default_factory=dict)
    """A state for each column that was read, by its name, and for each call, by its syntax tree."""
    fitted: bool = False

    def for_new_rows(self) -> "Memory":
        """Return the memory for rows that take their states from the fit."""
        return Memory(self.states, True)


@dataclass(frozen=True)
class Evaluator:
    """The walk over the syntax tree of `text`. A step that it cannot do is refused, unless `python` is true."""

    text: str
    table: Table
    memory: Memory | None
    keep_blanks: bool = False
    python: bool = False

    @property
    def new_rows(self) -> bool:
        """Return whether these rows take their levels, knots and summaries from a fit."""
        return self.memory is not None and self.memory.fitted

    @property
    def columns(self) -> Container[object]:
        """Return the names that are columns. For new rows, the fit has settled that."""
        return self.memory.states if self.memory and self.new_rows else self.table

    def state(self, key: str) -> State:
        """Return what is remembered of a column or a call."""
        return {} if self.memory is None else self.memory.states.setdefault(key, {})

    def value(self, node: ast.expr) -> Operand:
        """Return the operand that a node gives. A computed column is named by its text, for messages."""
        result = self.compute(node)
        if isinstance(result, pd.Series):
            with suppress(RecursionError):
                result.name = ast.unparse(node)
        return result

    def compute(self, node: ast.expr) -> Operand:
        """Do one step of the walk."""
        if self.python and needs_python(node):
            state = self.state(ast.dump(node))
            return run_python(node, self.columns, len(self.table), self.value, state, self.new_rows)
        match node:
            case ast.Name() | ast.Attribute():
                return self.look_up(node)
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple() | ast.Set():
                return list(map(self.value, node.elts))
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return negate(self.value(node.operand))
            case ast.UnaryOp():
                sign = np.negative if isinstance(node.op, ast.USub) else np.positive
                return calculate(sign, self.value(node.operand))
            case ast.BoolOp():
                connective = operator.or_ if isinstance(node.op, ast.Or) else operator.and_
                return connect(connective, list(map(self.value, node.values)))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self.arithmetic(node)
            case ast.Compare():
                return self.comparison(node)
            case ast.Call():
                if (call := find_call(node)) is None:
                    raise unknown_function(node)
                return self.call(call, node)
        raise Problem(f"{ast.unparse(node)} is not allowed. Use columns, arithmetic, comparisons, &, | and !.")

    def look_up(self, node: ast.Name | ast.Attribute) -> Operand:
        """Return a constant, a column whose name may have dots, or one of a column's `ATTRIBUTES`."""
        name = dotted_name(node)
        if name in CONSTANTS and name not in self.columns:
            return CONSTANTS[name]
        owner: ast.expr = node
        path = ""
        while isinstance(owner, ast.Attribute) and dotted_name(owner) not in self.columns:
            path, owner = f".{owner.attr}{path}", owner.value
        if path in ATTRIBUTES and (name is None or dotted_name(owner) in self.columns):
            return self.call(Call(path, [owner], {}), node)
        if name is None:
            raise Problem(f"cannot take {path} of {ast.unparse(owner)}. Compute it as a column.")
        return self.column(name)

    def column(self, name: str) -> pd.Series:
        """Return a column of the table. In new rows it must be of the kind that was fitted, and takes its levels."""
        column = normalised(self.table.column(name, keep_blanks=self.keep_blanks))
        if self.memory is None:
            return column
        state, kind = self.state(name), kind_of(column)
        if not self.new_rows:
            state.update(kind=kind, factor=is_factor(column), levels=None)
            if kind == "text" or is_factor(column):
                with suppress(DataError):  # Labels that mix numbers and text can still be compared.
                    state["levels"] = as_factor(column).dtype
            return column
        if state["levels"] is not None:
            column = recoded(column, state["levels"], name)
        elif kind != state["kind"] and {kind, state["kind"]} & {"text", "date"} and column.notna().any():
            words = {"text": "text", "date": "dates"}
            held, holds = words.get(state["kind"], "numbers"), words.get(kind, "numbers")
            raise DataError(f"{name} held {held} in fitting, and holds {holds} here. Convert it to {held}.")
        return column if state["factor"] else unfactored(column)

    def arithmetic(self, node: ast.expr) -> Operand:
        """Return a sum, a product or a power. A long sum is a deep tree, so its left side is followed in a loop."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            steps.append(node)
            node = node.left
        total = self.value(node)
        for step in reversed(steps):
            total = calculate(_ARITHMETIC[type(step.op)], total, self.value(step.right))
        return total

    def comparison(self, node: ast.Compare) -> Operand:
        """Return a comparison or a chain of them. As with `!` in R, `~stage == 2` is the opposite of `stage == 2`."""
        match node.left:
            case ast.UnaryOp(op=ast.Invert(), operand=first) if kind_of(self.value(first)) != "logical":
                return negate(self.comparison(ast.Compare(first, node.ops, node.comparators)))
        sides, conditions = list(map(self.value, (node.left, *node.comparators))), []
        for left, relation, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(relation, ast.In | ast.NotIn):
                listed = self.among(left, right)
                conditions.append(listed if isinstance(relation, ast.In) else negate(listed))
            elif type(relation) in _RELATIONS:
                conditions.append(self.relate(left, _RELATIONS[type(relation)], right))
            else:
                raise Problem("compare with == or !=, and test for a missing value with is.na().")
        return connect(operator.and_, conditions)

    def among(self, x: Operand, choices: Operand) -> Operand:
        """Return whether each value is in a list. Unlike R's `%in%`, it is missing where the value is."""
        if varies(choices) or not items(choices):
            raise Problem("`in` needs a list of values, as in reason in ['lost', 'withdrew'].")
        return connect(operator.or_, [self.relate(x, operator.eq, choice) for choice in items(choices)])

    def relate(self, left: Operand, relation: Relation, right: Operand) -> Operand:
        """Compare two operands, and check a label against those that the column holds.

        With status != 'Censored', a row that says 'censored' would be an event. That is refused unless the expression
        names both spellings, and a label that no row has gives a warning.
        """
        result = compare(left, relation, right)
        column, label = (left, right) if varies(left) else (right, left)
        names_a_label = relation in (operator.eq, operator.ne) and varies(column) and not varies(label)
        if self.new_rows or not names_a_label or kind_of(column) != "text":
            return result
        held = column.dropna().unique()
        alike = other_spellings(label, held, slips=reads_as_censored(label)) if isinstance(label, str) else []
        if strays := [other for other in alike if f"'{other}'" not in self.text and f'"{other}"' not in self.text]:
            raise Problem(
                f"{column.name} has {listing(map(repr, strays))}, which may be {label!r} spelt another way. Correct "
                f"the data, or name each spelling, as in {column.name} in {[label, *strays]}."
            )
        if not (result if relation is operator.eq else ~result).any():
            warn(f"In {self.text!r}: no row has {column.name} equal to {label!r}. {suggestion(show(label), held)}")
        return result

    def call(self, call: Call, node: ast.expr) -> Operand:
        """Return the result of one of `FUNCTIONS`. For new rows, a summary is that of the fitted ones."""
        if not call.fits:
            names = listing([name.replace("_", ".") for name in call.parameters if name != "_state"], 12)
            remedy = f" For the {call.name} in each row, use p{call.name}()." if call.name in ("min", "max") else ""
            raise Problem(f"in {ast.unparse(node)}, the arguments must be {names}.{remedy}")
        learns = "_state" in call.parameters
        state = self.state(ast.dump(node)) if learns or call.name in SUMMARIES else {}
        if "summary" in state:
            return state["summary"]
        arguments = [self.argument(call, place, part) for place, part in enumerate(call.arguments)]
        keywords = {key: self.argument(call, key, part) for key, part in call.keywords.items()}
        keywords = {key: given for key, given in keywords.items() if given is not None}  # R's NULL leaves it out.
        if "x" in keywords and not arguments:
            arguments = [keywords.pop("x")]
        given = [*arguments, *keywords.values()]
        if call.name in ("isin", "Q"):
            return self.among(*given) if call.name == "isin" else self.column(str(*given))
        if learns and not (arguments and varies(arguments[0])):
            raise Problem(f"{ast.unparse(node)} needs a column as its first argument.")
        if learns or call.name in CONTRASTS:
            _require_constants(given[learns:])
        try:
            result = FUNCTIONS[call.name](*arguments, **keywords, **({"_state": state} if learns else {}))
        except DataError:
            raise
        except (FormulaicError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise Problem(
                f"cannot compute {ast.unparse(node)}. Check its arguments, or compute it as a column."
            ) from error
        return state.setdefault("summary", result) if call.name in SUMMARIES else result

    def argument(self, call: Call, key: int | str, node: ast.expr) -> Operand:
        """Return one argument of a call. A column named Sum, or int, does not hide the setting of that name."""
        is_setting = call.name in ("C", "factor", ".astype") and key in (1, "contrasts")
        return CONSTANTS[name] if is_setting and (name := dotted_name(node)) in CONSTANTS else self.value(node)


def _require_constants(settings: list[Operand]) -> None:
    """Refuse a column among the settings of a transform, which could not be kept for new rows."""
    for setting in settings:
        if varies(setting):
            raise Problem(f"{name_of(setting)} differs between rows, and a constant is needed.")
        _require_constants(setting if isinstance(setting, list) else [])


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Quote `text` in any complaint about a part of it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Problem as problem:
        raise DataError(f"In {text!r}: {problem}") from problem.__cause__
    except OverflowError:
        raise DataError(f"In {text[:60]!r}, a number or a date is too large. Compute it as a column.") from None
    except RecursionError:
        raise DataError(f"The expression {text[:40]!r}... is too long. Compute it as a column.") from None


def evaluate(text: str, table: Table, *, keep_blanks: bool = False, memory: Memory | None = None) -> Value:
    """Return the value in each row of a column, or of an expression in the columns. It never runs text as Python."""
    evaluator = Evaluator(text, table, memory, keep_blanks)
    if text in evaluator.columns or text in ("T", "F", "pi"):  # By itself, T or pi is surely meant for a column.
        column = evaluator.column(text)
        with suppress(Problem):  # Value labels serve as their codes, as in Surv(time, died), and keep their levels.
            if is_labelled(column):
                return Value(column, "number", numbers(column))
        return as_value(column)
    with reading(text):
        return as_value(in_each_row(one_a_row(evaluator.value(parse(text))), len(table)))


def evaluate_term(text: str, table: Table, memory: Memory, *, is_column: bool = False) -> pd.Series | pd.DataFrame:
    """Return one factor of a model's term, which may be a basis of several columns, and may call on Python."""
    evaluator = Evaluator(text, table, memory, python=True)
    with reading(text):
        result = evaluator.column(text) if is_column else evaluator.value(parse(text))
        if kind_of(result) in ("list", "setting"):
            raise wrong_kind(result, "one value a row")
        return in_each_row(result, len(table))


def column_behind(name: str, table: Table) -> str | None:
    """Return the column that a dotted name is, or whose attribute it is."""
    parts = name.split(".")
    return next((start for end in range(len(parts), 0, -1) if (start := ".".join(parts[:end])) in table), None)


def columns_read(text: str, table: Table) -> list[str]:
    """Return the columns that an expression reads."""
    if text in table:
        return [text]
    names = [name for name in names_read(parse(text)) if name in table or name not in CONSTANTS]
    return list(dict.fromkeys(column for name in names if (column := column_behind(name, table)) is not None))
