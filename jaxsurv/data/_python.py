"""The parts of a model's term that only Python can compute, such as `site.str.lower()` or `np.digitize(x, [1, 2])`.

Nothing else in the library runs a user's text, and `_untrusted` keeps such parts out of plans and commands. What they
do to new rows is unknown, so they are tried on rows alone before a prediction trusts them.
"""

import ast
import builtins
import copy
import warnings
from collections.abc import Callable, Container
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from jaxsurv.arrays import Floats
from jaxsurv.data._bases import as_basis
from jaxsurv.data._factors import State, levels_of
from jaxsurv.data._functions import find_call
from jaxsurv.data._syntax import callee, dotted_name, names_read
from jaxsurv.data._table import tidy
from jaxsurv.data._values import Problem, Value, as_column, as_factor, as_value, constant
from jaxsurv.errors import JaxsurvError

_BUILTINS = (
    "abs all any bool dict enumerate float int len list map max min pow range round set sorted str sum tuple zip"
)
NAMESPACE = {name: getattr(builtins, name) for name in _BUILTINS.split()} | TRANSFORMS
_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_OURS = ast.Name | ast.Constant | ast.UnaryOp | ast.BinOp | ast.BoolOp | ast.Compare | ast.List | ast.Tuple | ast.Set
_TRIED = 24


def needs_python(node: ast.AST) -> bool:
    """Whether the evaluator cannot do this step itself. A function that nobody has is left for it to refuse."""
    if isinstance(node, ast.Call):
        prefix, name, owner = callee(node)
        call = find_call(node)
        if owner is not None and needs_python(owner):
            return True
        return not (call and call.fits) if prefix else call is None and (not name or name in NAMESPACE)
    if isinstance(node, ast.Attribute):
        return needs_python(node.value)
    return isinstance(node, ast.expr) and not isinstance(node, _OURS)


def _lift(node: object, columns: Container[object], found: dict[str, ast.expr]) -> Any:
    """A copy in which each part that reads the data, and that the evaluator can do, is a name in `found`."""
    if isinstance(node, list):
        return [_lift(each, columns, found) for each in node]
    if not isinstance(node, ast.AST):
        return node
    if isinstance(node, _SCOPES):
        found.update({name: ast.Name(name) for name in names_read(node) if name in columns})
        return copy.deepcopy(node)
    step = isinstance(node, ast.UnaryOp | ast.BinOp | ast.BoolOp | ast.Compare | ast.Call) and not needs_python(node)
    if dotted_name(node) in columns or step:
        name = f"_part_{len(found)}"
        found[name] = node  # type: ignore[assignment]
        return ast.Name(name, ast.Load())
    fields = dict(ast.iter_fields(node))
    function = fields.pop("func") if isinstance(node, ast.Call) and callee(node)[2] is None else None
    lifted = {key: _lift(each, columns, found) for key, each in fields.items()}
    return type(node)(**lifted, **({} if function is None else {"func": copy.deepcopy(function)}))


def _argument(value: Value, state: State) -> object:
    if value.kind == "basis":
        return value.data
    if not value.varies:
        return value.plain()
    return pd.Series(levels_of(value, state)) if value.kind == "text" else as_column(value)


def _result(found: Any, rows: int, each_row: bool) -> Value:
    if isinstance(found, FactorValues) and found.__formulaic_metadata__.kind.value == "categorical":
        return as_value(as_factor(pd.Series(found.__wrapped__)))
    if isinstance(found, FactorValues) or getattr(found, "shape", ())[:-1] == (rows,):
        return as_basis(found) if np.ndim(found) != 1 else _result(np.asarray(found), rows, each_row)
    if isinstance(found, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray | list | tuple | range):
        if np.ndim(found) == 0:
            return constant(np.asarray(found).item())
        if each_row and len(found) == rows:
            return as_value(tidy(pd.Series(found)))
        return Value(tuple(_result(item, rows, False) for item in found), "list")
    return constant(found)


def _same(alone: Value, together: Value) -> bool:
    if not alone.varies or alone.data.shape[1:] != together.data.shape[1:]:
        return False
    if "text" in (alone.kind, together.kind):
        return bool(alone.data[0] == together.data[0])
    return bool(np.allclose(alone.data[0], together.data[0], rtol=1e-9, atol=0, equal_nan=True))


def run(
    node: ast.expr, columns: Container[object], rows: int, value: Callable[[ast.expr], Value], state: State
) -> Value:
    """Compute `node`, with the help of the evaluator's `value`. An empty `state` means that these rows are fitted."""
    if "constant" in state:
        return state["constant"]
    parts: dict[str, ast.expr] = {}
    tree = ast.fix_missing_locations(ast.Expression(_lift(node, columns, parts)))
    new, values = "tried" in state, {name: value(part) for name, part in parts.items()}
    inputs = {name: _argument(each, state.setdefault(name, {})) for name, each in values.items()}
    varying = [name for name, each in values.items() if each.varies]

    def compute(given: dict[str, object], size: int) -> Value:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = eval(compile(tree, "<term>", "eval"), NAMESPACE | given)
                listed = isinstance(found, list | tuple | range) and not isinstance(node, ast.ListComp)
                return _result(found, size, bool(varying) and not listed)
        except JaxsurvError:
            raise
        except Exception as error:  # The user's own Python can fail in any way.
            raise Problem(
                f"cannot compute {ast.unparse(node)}. Check the function's name and its arguments, or compute it as a "
                "column."
            ) from error

    def sample(result: Value) -> list[tuple[dict[str, object], Value]]:
        order = np.arange(rows) if result.kind in ("text", "basis") else np.argsort(result.data)
        return [
            (
                inputs | {name: _one(inputs[name], row) for name in varying},
                Value(result.data[row : row + 1].copy(), result.kind),
            )
            for row in order[np.unique(np.linspace(0, rows - 1, _TRIED).astype(int))]
        ]

    def stands_alone(tried: list[tuple[dict[str, object], Value]]) -> bool:
        try:
            return all(_same(compute(given, 1), expected) for given, expected in tried)
        except Problem:
            return False

    if new and not stands_alone(state["tried"]):
        raise _depends(node)
    result = compute(inputs, rows)
    if not new:
        state.update({"tried": sample(result)} if result.varies else {"constant": result})
    elif not (result.varies and stands_alone(sample(result))):
        raise _depends(node)
    return result


def _one(column: pd.Series | Floats, row: int) -> pd.Series | Floats:
    return column.iloc[[row]].reset_index(drop=True) if isinstance(column, pd.Series) else column[[row]]


def _depends(node: ast.expr) -> Problem:
    return Problem(
        f"{ast.unparse(node)} depends on the other rows, so it has no value for a new one. Compute it as a column, in "
        "the fitted data and in the new."
    )
