"""Formulas from a plan or a command line, which must not be able to run code.

Per-subject expressions need no such check: `_expressions` walks their syntax trees itself. A formula's terms go to
formulaic, which evaluates them as Python, so each is checked here first against what is allowed.
"""

import ast
import re

from formulaic.parser.types import Factor

from jaxsurv.data._formula import RightSide, parse_formula, parse_right_side
from jaxsurv.data._syntax import dotted_name, parse
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_BUILDERS = ("I", "C", "factor", "center", "scale", "bs", "cr", "poly", "Treatment", "contr.treatment")
_FUNCTIONS = (*_ELEMENTWISE, *_BUILDERS, *(f"np.{name}" for name in (*_ELEMENTWISE, "minimum", "maximum")))
_OPERATORS = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow | ast.BitAnd | ast.BitOr
_KEYWORDS = ("df", "degree", "knots", "levels", "base", "reference")
_MOST_BASIS = 50


def _is_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(map(_is_literal, node.elts))
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant)


def _reads_a_column(node: ast.expr, text: str) -> bool:
    """Raise for anything that is not allowed. Arithmetic must involve a column, so that it runs in NumPy."""
    match node:
        case ast.Name(id=name) if not name.startswith("__"):
            return True
        case ast.Constant(value=int() | float()):
            return False
        case ast.UnaryOp():
            return _reads_a_column(node.operand, text)
        case ast.BinOp() if isinstance(node.op, _OPERATORS):
            sides = [_reads_a_column(side, text) for side in (node.left, node.right)]
            if any(sides) or not isinstance(node.op, ast.Pow):
                return any(sides)
        case ast.Compare(
            comparators=[other], ops=[ast.Eq() | ast.NotEq() | ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()]
        ):
            sides = [_reads_a_column(side, text) for side in (node.left, other) if not _is_literal(side)]
            return any(sides)
        case ast.Call() if (function := dotted_name(node.func)) in _FUNCTIONS and node.args + node.keywords:
            settings = [keyword.value for keyword in node.keywords]
            sizes = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree"))]
            small = function not in ("bs", "cr", "poly") or all(
                isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value <= _MOST_BASIS
                for size in sizes
            )
            if small and all(map(_is_literal, settings)) and all(keyword.arg in _KEYWORDS for keyword in node.keywords):
                columns = [_reads_a_column(part, text) for part in node.args if not _is_literal(part)]
                if any(columns) or function in ("Treatment", "contr.treatment") or function in _ELEMENTWISE:
                    return any(columns)
    raise DataError(
        f"In {text!r}: {ast.unparse(node)} is not allowed. A formula here may hold columns, numbers, arithmetic, "
        f"comparisons, and the functions {listing([*_ELEMENTWISE, *_BUILDERS[:-2]], 30)}."
    )


def _check(right: RightSide) -> None:
    for factor in right.factors:
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            # Python, formulaic and this check must agree on where each quotation ends.
            if not re.fullmatch(r"""(?:[^`'"\\#\n]|`[^`'"\\#\n]*`|'[^`'"\\\n]*'|"[^`'"\\\n]*")*""", factor.expr):
                raise DataError(f"In {factor.expr!r}: nested quotation marks, backslashes and # are not allowed.")
            _reads_a_column(parse(factor.expr, logical=False), factor.expr)


def check_formula(formula: str) -> None:
    """Refuse a whole formula that is more than a model. Nothing in it is evaluated."""
    _check(parse_formula(formula)[1])


def check_terms(terms: str | None, name: str) -> None:
    """The same for a right-hand side."""
    if terms is not None:
        _check(parse_right_side(terms, name))
