"""The steps of a model's term that only Python can compute, such as `site.str.lower()` or `np.digitize(x, [1, 2])`.

Nothing else in the library runs a user's text, and `check_formula` keeps such steps out of plans and commands.
"""

import ast
import builtins
import copy
import warnings
from collections.abc import Callable, Container
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from jaxsurv.data._functions import find_call
from jaxsurv.data._operators import (
    Operand,
    Problem,
    as_constant,
    as_factor,
    kind_of,
    normalised,
    numbers,
    plain_types,
    varies,
)
from jaxsurv.data._syntax import callee, dotted_name, names_read
from jaxsurv.data._table import tidy
from jaxsurv.data._transforms import State, as_basis, with_levels
from jaxsurv.errors import JaxsurvError

_BUILTINS = (
    "abs all any bool dict enumerate float int len list map max min pow range round set sorted str sum tuple zip"
)
_PYTHON_NAMES = {name: getattr(builtins, name) for name in _BUILTINS.split()} | TRANSFORMS
_OPERATIONS = ast.UnaryOp | ast.BinOp | ast.BoolOp | ast.Compare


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
    if first.shape != second.shape or {kind_of(first), kind_of(second)} & {"text", "date"}:
        return first.astype(object).equals(second.astype(object))
    first, second = (x.to_numpy() if isinstance(x, pd.DataFrame) else numbers(x) for x in (first, second))
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def run_python(
    node: ast.expr,
    columns: Container[object],
    rows: int,
    value: Callable[[ast.expr], Operand],
    state: State,
    new_rows: bool,
) -> Operand:
    """Hand Python a step such as `site.str.lower()`, after the evaluator's `value` has done the parts that it can.

    Nothing is known of what such a step does. So it is tried on some rows alone, and if they then get other values,
    as from `age.rank()`, it has none for new rows. A constant, such as `age.iloc[0]`, is kept for them.
    """
    if "constant" in state:
        return state["constant"]
    lifter = _Lifter(columns)
    code = compile(ast.fix_missing_locations(ast.Expression(lifter.visit(copy.deepcopy(node)))), "<term>", "eval")
    parts = {name: value(part) for name, part in lifter.parts.items()}
    inputs = {name: _for_python(part, state.setdefault(name, {})) for name, part in parts.items()}
    varying = [name for name, part in parts.items() if varies(part)]

    def run(given: dict[str, object], size: int) -> Operand:
        try:
            with warnings.catch_warnings(action="ignore"):
                result = eval(code, _PYTHON_NAMES | given)
            is_list = isinstance(result, list | tuple | range) and not isinstance(node, ast.ListComp)
            return _from_python(result, size if varying and not is_list else None)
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

    result = run(inputs, rows) if not new_rows or state["by_row"] else None
    by_row = varies(result) and all(map(is_same_alone, _rows_to_try(result)))
    if new_rows and not by_row:
        raise Problem(
            f"{ast.unparse(node)} depends on the other rows, so it has no value for a new one. Compute it as a "
            "column, in the fitted data and in the new."
        )
    if not new_rows:
        state.update({"by_row": by_row} if varies(result) else {"constant": result})
    return result
