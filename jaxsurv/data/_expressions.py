"""Evaluating an expression on a table's columns. Outcomes, terms, groups and options all come this way.

The evaluator walks Python's syntax tree itself, and calls only the listed `FUNCTIONS`, so text from a plan runs no
code. The one exception is a model's term in a Python program, whose other parts `Evaluator.run_python` hands to Python.
"""

import ast
import builtins
import copy
import functools
import inspect
import operator
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from numpy.typing import NDArray

from jaxsurv.arrays import Flags
from jaxsurv.data._functions import ATTRIBUTES, FUNCTIONS, SUMMARIES, days_since_1970
from jaxsurv.data._operators import (
    Kind,
    Operand,
    Problem,
    Relation,
    as_constant,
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
    plain_types,
    unfactored,
    varies,
    wrong_kind,
)
from jaxsurv.data._syntax import callee, dotted_name, names_read, parse
from jaxsurv.data._table import Table, tidy
from jaxsurv.data._transforms import CONTRASTS, State, as_basis, recoded, with_levels
from jaxsurv.data._wording import listing, other_spellings, reads_as_censored, show, suggestion
from jaxsurv.errors import DataError, JaxsurvError, warn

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
_ADVICE = {
    **dict.fromkeys(("offset", "cluster", "strata"), "It must be a term of its own in a formula."),
    **dict.fromkeys(("rcs", "pspline", "nsk", "s"), "For a smooth effect use ns(x, df=4)."),
    "tt": "Split the rows and use Surv(start, stop, event) instead.",
    "frailty": "Frailties are not supported; strata() or cluster() may serve.",
    "strat": "Write strata().",
    "interaction": "Write a:b, or strata(a, b).",
}
_COMMON = "log, exp, sqrt, abs, round, pmin, pmax, ifelse, is.na, factor, relevel, cut, as.numeric, ns, bs, poly, scale"
_BUILTINS = (
    "abs all any bool dict enumerate float int len list map max min pow range round set sorted str sum tuple zip"
)
_PYTHON_NAMES = {name: getattr(builtins, name) for name in _BUILTINS.split()} | TRANSFORMS
_OPERATIONS = ast.UnaryOp | ast.BinOp | ast.BoolOp | ast.Compare
_signature = functools.cache(inspect.signature)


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


class Call(NamedTuple):
    """A call of one of `FUNCTIONS`. The owner of a method is its first argument."""

    name: str
    arguments: list[ast.expr]
    keywords: dict[str, ast.expr]

    @property
    def parameters(self) -> list[str]:
        """Return the names of the function's parameters."""
        return list(_signature(FUNCTIONS[self.name]).parameters)

    @property
    def fits(self) -> bool:
        """Return whether the function takes these arguments."""
        state = dict.fromkeys({"_state"} & set(self.parameters))
        try:
            _signature(FUNCTIONS[self.name]).bind(*self.arguments, **self.keywords, **state)
        except TypeError:
            return False
        return not any(key.startswith("_") for key in self.keywords)


def find_call(node: ast.Call) -> Call | None:
    """Return the call, or None if its function is not among `FUNCTIONS`."""
    prefix, name, owner = callee(node)
    name = next((known for known in (prefix + name, name) if known in FUNCTIONS and known not in ATTRIBUTES), "")
    # pandas' `where` keeps its owner where the condition holds, which is not what NumPy's does.
    if not name or (owner is not None and name == "where"):
        return None
    if name == ".astype" and [getattr(dtype, "id", None) for dtype in node.args] not in (["int"], ["float"]):
        return None
    keywords = {"start" if word.arg == "from" else word.arg or "_": word.value for word in node.keywords}
    return Call(name, [*([] if owner is None else [owner]), *node.args], keywords)


def unknown_function(node: ast.Call) -> Problem:
    """Return the complaint about a call of a function that is not among `FUNCTIONS`."""
    usual = f"The functions include {_COMMON}. Or compute it as a column."
    return Problem(f"cannot call {ast.unparse(node.func)}(). {_ADVICE.get(callee(node)[1], usual)}")


def needs_python(node: ast.AST) -> bool:
    """Return whether only Python can do this step. A function that nobody has is left for the evaluator to refuse."""
    if isinstance(node, ast.Call):
        (prefix, name, owner), call = callee(node), find_call(node)
        if owner is not None and needs_python(owner):
            return True
        return not (call and call.fits) if prefix else call is None and (not name or name in _PYTHON_NAMES)
    if isinstance(node, ast.Attribute):
        return needs_python(node.value)
    ours = ast.Name | ast.Constant | ast.List | ast.Tuple | ast.Set | _OPERATIONS
    return isinstance(node, ast.expr) and not isinstance(node, ours)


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
            return self.run_python(node)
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

    def run_python(self, node: ast.expr) -> Operand:
        """Hand Python a step such as `site.str.lower()`, after evaluating the parts of it that read the data.

        Nothing is known of what such a step does. So it is tried on some rows alone, and if they then get other values,
        as from `age.rank()`, it has none for new rows. A constant, such as `age.iloc[0]`, is kept for them.
        """
        state = self.state(ast.dump(node))
        if "constant" in state:
            return state["constant"]
        lifter = _Lifter(self.columns)
        code = compile(ast.fix_missing_locations(ast.Expression(lifter.visit(copy.deepcopy(node)))), "<term>", "eval")
        parts = {name: self.value(part) for name, part in lifter.parts.items()}
        inputs = {name: _for_python(part, state.setdefault(name, {})) for name, part in parts.items()}
        varying = [name for name, part in parts.items() if varies(part)]

        def run(given: dict[str, object], rows: int) -> Operand:
            try:
                with warnings.catch_warnings(action="ignore"):
                    result = eval(code, _PYTHON_NAMES | given)
                is_list = isinstance(result, list | tuple | range) and not isinstance(node, ast.ListComp)
                return _from_python(result, rows if varying and not is_list else None)
            except JaxsurvError:
                raise
            except Exception as error:  # The user's own Python can fail in any way.
                raise Problem(
                    f"cannot compute {ast.unparse(node)}. Check the function's name and its arguments, or compute it "
                    "as a column."
                ) from error

        def is_same_alone(row: int) -> bool:
            with suppress(Problem):
                alone = run(inputs | {name: _one_row(inputs[name], row) for name in varying}, 1)
                return varies(alone) and _same(alone, _one_row(result, row))
            return False

        result = run(inputs, len(self.table)) if state.get("by_row", True) else None
        by_row = varies(result) and all(map(is_same_alone, _rows_to_try(result)))
        if self.new_rows and not by_row:
            raise Problem(
                f"{ast.unparse(node)} depends on the other rows, so it has no value for a new one. Compute it as a "
                "column, in the fitted data and in the new."
            )
        if not self.new_rows:
            state.update({"by_row": by_row} if varies(result) else {"constant": result})
        return result


def _require_constants(settings: list[Operand]) -> None:
    """Refuse a column among the settings of a transform, which could not be kept for new rows."""
    for setting in settings:
        if varies(setting):
            raise Problem(f"{name_of(setting)} differs between rows, and a constant is needed.")
        _require_constants(setting if isinstance(setting, list) else [])


class _Lifter(ast.NodeTransformer):
    """Replaces each column, and each part that the evaluator can do, by a name that is listed in `parts`."""

    def __init__(self, columns: Container[object]) -> None:
        self.columns, self.parts = columns, dict[str, ast.expr]()

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            self.parts |= {name: ast.Name(name) for name in names_read(node) if name in self.columns}
            return node  # It has variables of its own, which the evaluator would take for columns.
        if dotted_name(node) in self.columns or (isinstance(node, _OPERATIONS | ast.Call) and not needs_python(node)):
            self.parts[name := f"_part_{len(self.parts)}"] = node
            return ast.Name(name, ast.Load())
        if isinstance(node, ast.Call) and callee(node)[2] is None:  # A column may share the function's name.
            return ast.Call(node.func, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])
        return self.generic_visit(node)


def _for_python(x: Operand, state: State) -> object:
    """Return an operand in the types that NumPy's functions expect. Text is a factor with the fitted levels."""
    if not isinstance(x, pd.Series):
        return x.to_numpy() if varies(x) else x
    return with_levels(x, state) if kind_of(x) == "text" else plain_types(x)


def _from_python(result: Operand, rows: int | None) -> Operand:
    """Return what Python computed as an operand. A sequence is a column only if it has so many `rows`."""
    if isinstance(result, FactorValues) and result.__formulaic_metadata__.kind.value == "categorical":
        return as_factor(normalised(pd.Series(result.__wrapped__)))
    if isinstance(result, FactorValues) or getattr(result, "shape", ())[:-1] == (rows,):
        return as_basis(result) if np.ndim(result) != 1 else _from_python(np.asarray(result), rows)
    sequences = pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray | list | tuple | range
    if not isinstance(result, sequences) or np.ndim(result) == 0:
        return as_constant(result)
    return normalised(tidy(pd.Series(result))) if len(result) == rows else [_from_python(x, None) for x in result]


def _rows_to_try(result: pd.Series | pd.DataFrame) -> list[int]:
    """Return up to 24 rows that span the values of a result, since a step may change only the extreme ones."""
    is_numeric = kind_of(result) in ("number", "logical")
    order = np.argsort(numbers(result)) if is_numeric else np.arange(len(result))
    return order[np.unique(np.linspace(0, len(result) - 1, 24).astype(int))].tolist()


def _one_row(column: Operand, row: int) -> Operand:
    """Return one row of a column or a matrix, as a table of its own."""
    return column.iloc[[row]].reset_index(drop=True) if varies(column) else column[[row]]


def _same(first: Operand, second: Operand) -> bool:
    """Return whether two results for one row agree, but for rounding."""
    first, second = (x.to_numpy() if isinstance(x, pd.DataFrame) else as_value(x).data for x in (first, second))
    if first.shape != second.shape or object in (first.dtype, second.dtype):
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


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
