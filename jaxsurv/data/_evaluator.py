"""The walk over an expression's syntax tree."""

import ast
import operator
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from jaxsurv.arrays import Floats
from jaxsurv.data import _python
from jaxsurv.data._factors import CONTRASTS, State, recoded
from jaxsurv.data._functions import ATTRIBUTES, FUNCTIONS, Call, attribute, find_call, signature
from jaxsurv.data._operators import Relation, calculate, compare, connect, truth
from jaxsurv.data._spelling import other_spellings, reads_as_censored
from jaxsurv.data._syntax import callee, dotted_name
from jaxsurv.data._table import Table
from jaxsurv.data._values import Problem, Value, as_factor, as_value, constant
from jaxsurv.data._wording import listing, show, suggestion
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
"""A column of the same name comes first."""
_ADVICE = {
    **dict.fromkeys(("offset", "cluster", "strata"), "It must be a term of its own in a formula."),
    **dict.fromkeys(("rcs", "pspline", "nsk", "s"), "For a smooth effect use ns(x, df=4)."),
    "tt": "Split the rows and use Surv(start, stop, event) instead.",
    "frailty": "Frailties are not supported; strata() or cluster() may serve.",
    "strat": "Write strata().",
    "interaction": "Write a:b, or strata(a, b).",
}
_COMMON = "log, exp, sqrt, abs, round, pmin, pmax, ifelse, is.na, factor, relevel, cut, as.numeric, ns, bs, poly, scale"


@dataclass
class Memory:
    """What expressions took from the fitted rows (levels, knots, means), so that a new row is judged by itself."""

    states: dict[str, State] = field(default_factory=dict)
    fitted: bool = False

    def for_new_rows(self) -> "Memory":
        return Memory(self.states, True)


def unknown_function(node: ast.Call) -> Problem:
    """The complaint about a call that is not among the functions."""
    name = callee(node)[1]
    usual = f"The functions include {_COMMON}. Or compute it as a column."
    return Problem(f"cannot call {ast.unparse(node.func)}(). {_ADVICE.get(name, usual)}")


@dataclass(frozen=True)
class Evaluator:
    """With `python`, the steps that it cannot do are left to Python. Otherwise they are refused."""

    text: str
    table: Table
    keep_blanks: bool
    memory: Memory | None
    python: bool = False

    def state(self, key: str) -> State:
        return {} if self.memory is None else self.memory.states.setdefault(key, {})

    @property
    def columns(self) -> Container[object]:
        """The names that are columns. For new rows, the fit has settled that."""
        return self.memory.states if self.memory and self.memory.fitted else self.table

    def value(self, node: ast.expr) -> Value:
        return self.compute(node)._replace(node=node)

    def compute(self, node: ast.expr) -> Value:
        if self.python and _python.needs_python(node):
            return _python.run(node, self.columns, len(self.table), self.value, self.state(ast.dump(node)))
        match node:
            case ast.Name() | ast.Attribute():
                return self.named(node)
            case ast.Constant():
                return constant(node.value)
            case ast.List() | ast.Tuple() | ast.Set():
                return Value(tuple(map(self.value, node.elts)), "list")
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return Value(1 - truth(self.value(node.operand)), "logical")
            case ast.UnaryOp():
                return calculate(
                    np.negative if isinstance(node.op, ast.USub) else np.positive, self.value(node.operand)
                )
            case ast.BoolOp():
                return connect([truth(self.value(part)) for part in node.values], float(isinstance(node.op, ast.Or)))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self.arithmetic(node)
            case ast.Compare():
                return self.comparison(node)
            case ast.Call():
                if (call := find_call(node)) is None:
                    raise unknown_function(node)
                return self.call(call, node)
        raise Problem(f"{ast.unparse(node)} is not allowed. Use columns, arithmetic, comparisons, &, | and !.")

    def named(self, node: ast.Name | ast.Attribute) -> Value:
        name = dotted_name(node)
        if name in CONSTANTS and name not in self.columns:
            return constant(CONSTANTS[name])
        owner: ast.expr = node
        path: list[str] = []
        while isinstance(owner, ast.Attribute) and dotted_name(owner) not in self.columns:
            path, owner = [owner.attr, *path], owner.value
        if ".".join(path) in ATTRIBUTES and (name is None or dotted_name(owner) in self.columns):
            return attribute(self.value(owner), ".".join(path), self.state(ast.dump(node)))
        if name is None:
            raise Problem(f"cannot take .{'.'.join(path)} of {ast.unparse(owner)}. Compute it as a column.")
        return self.column(name)

    def column(self, name: str) -> Value:
        """In new rows, a column must be of the kind that was fitted, and takes its levels."""
        column = self.table.column(name, keep_blanks=self.keep_blanks)
        value = as_value(column)
        if self.memory is None:
            return value
        state = self.state(name)
        if not self.memory.fitted:
            state.update(kind=value.kind, factor=value.factor is not None, levels=None)
            if value.kind == "text" or value.factor is not None:
                with suppress(DataError):  # Labels that mix numbers and text can still be compared.
                    state["levels"] = as_factor(column).dtype
            return value
        if state["levels"] is not None:
            value = as_value(recoded(column, state["levels"], name))
        elif value.kind != state["kind"] and {value.kind, state["kind"]} & {"text", "date"} and not value.missing.all():
            held, holds = (
                {"text": "text", "date": "dates"}.get(kind, "numbers") for kind in (state["kind"], value.kind)
            )
            raise DataError(f"{name} held {held} in fitting, and holds {holds} here. Convert it to {held}.")
        return value if state["factor"] else value._replace(factor=None)

    def arithmetic(self, node: ast.expr) -> Value:
        """A long sum is a deep tree, so its left side is followed in a loop."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            steps.append(node)
            node = node.left
        total = self.value(node)
        for step in reversed(steps):
            total = calculate(_ARITHMETIC[type(step.op)], total, self.value(step.right))._replace(node=step)
        return total

    def comparison(self, node: ast.Compare) -> Value:
        # `~stage == 2` is the opposite of `stage == 2`.
        match node.left:
            case ast.UnaryOp(op=ast.Invert(), operand=first) if self.value(first).kind != "logical":
                return Value(1 - self.comparison(ast.Compare(first, node.ops, node.comparators)).data, "logical")
        sides, parts = list(map(self.value, (node.left, *node.comparators))), []
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(op, ast.In | ast.NotIn):
                found = self.among(left, right).data
                parts.append(found if isinstance(op, ast.In) else 1 - found)
            elif type(op) in _RELATIONS:
                parts.append(self.relate(left, _RELATIONS[type(op)], right))
            else:
                raise Problem("compare with == or !=, and test for a missing value with is.na().")
        return Value(parts[0], "logical") if len(parts) == 1 else connect(parts, 0.0)

    def relate(self, left: Value, relation: Relation, right: Value) -> Floats:
        found = compare(left, relation, right).data
        column, label = (left, right) if left.varies else (right, left)
        checked = relation in (operator.eq, operator.ne) and not (self.memory and self.memory.fitted)
        checked = checked and column.kind == "text" and column.varies and not label.varies
        if checked and label.kind == "text":
            self.refuse_other_spellings(column, str(label.plain()))
        if checked and not np.any(found == (relation is operator.eq)):
            hint = suggestion(show(label.plain()), pd.unique(column.data[~column.missing]))
            warn(f"In {self.text!r}: no row has {column.name} equal to {label.plain()!r}. {hint}")
        return found

    def refuse_other_spellings(self, column: Value, label: str) -> None:
        """With status != 'Censored', a row that says 'censored' would be an event. Naming both settles it."""
        alike = other_spellings(label, pd.unique(column.data), slips=reads_as_censored(label))
        if strays := [each for each in alike if not any(f"{mark}{each}{mark}" in self.text for mark in "'\"")]:
            raise Problem(
                f"{column.name} has {listing(map(repr, strays))}, which may be {label!r} spelt another way. Correct "
                f"the data, or name each spelling, as in {column.name} in {[label, *strays]}."
            )

    def among(self, item: Value, choices: Value) -> Value:
        if choices.varies or not choices.items():
            raise Problem("`in` needs a list of values, as in reason in ['lost', 'withdrew'].")
        return connect([self.relate(item, operator.eq, choice) for choice in choices.items()], 1.0)

    def call(self, call: Call, node: ast.Call) -> Value:
        function = FUNCTIONS[call.name]
        if not call.fits:
            names = [name.replace("_", ".") for name in signature(function).parameters if name != "_state"]
            remedy = f" For the {call.name} in each row, use p{call.name}()." * (call.name in ("min", "max"))
            raise Problem(f"in {ast.unparse(node)}, the arguments must be {listing(names, 12)}.{remedy}")
        values = [self.argument(call, place, part) for place, part in enumerate(call.arguments)]
        settings = {key: self.argument(call, key, part) for key, part in call.keywords.items()}
        if call.name == "isin":
            return self.among(*values, *settings.values())
        if call.name == "Q":
            return self.column(str([*values, *settings.values()][0].plain()))
        state = {"_state": self.state(ast.dump(node))} if call.stateful else {}
        try:
            # None, or R's NULL, leaves an argument out.
            given = {key: value for key, value in settings.items() if value.data is not None or key == "x"}
            rest = [None if value.data is None else value for value in values[1:]]
            return function(*values[:1], *rest, **given, **state)
        except DataError:
            raise
        except (FormulaicError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            # formulaic's transforms explain a bad setting in a ValueError.
            theirs = type(error) is ValueError and call.name in ("bs", "cr", "cs", "cc")
            said = str(error) if theirs else "Check its arguments, or compute it as a column."
            raise Problem(f"cannot compute {ast.unparse(node)}. {said}") from error

    def argument(self, call: Call, key: int | str, node: ast.expr) -> Value:
        """A column named Sum, or int, does not hide the setting of that name."""
        setting = call.name in ("C", "factor", ".astype") and key in (1, "contrasts")
        name = dotted_name(node)
        return constant(CONSTANTS[name])._replace(node=node) if setting and name in CONSTANTS else self.value(node)
