"""The check that a formula from a plan or a command line is a model, and no program."""

import ast

from formulaic.parser.types import Factor

from jaxsurv.data._expressions import reading
from jaxsurv.data._formula import RightSide, parse_formula, parse_right_side
from jaxsurv.data._functions import find_call, unknown_function
from jaxsurv.data._operators import Problem
from jaxsurv.data._python import needs_python
from jaxsurv.data._syntax import (
    names_read,
    parse,
)

_MOST_BASIS = 50
"""The most columns in a spline or a polynomial of a plan."""


def _check_node(node: ast.AST) -> None:
    """Refuse a step that would be handed to Python, a function that is not listed, and a very large basis."""
    if needs_python(node) or (isinstance(node, ast.Attribute) and node.attr.startswith("__")):
        raise Problem(
            f"{ast.unparse(node)} is not allowed. A formula here may hold columns, numbers, arithmetic, comparisons, "
            "and functions such as log, ifelse, factor, cut and ns. Compute anything else as a column."
        )
    if not isinstance(node, ast.Call):
        return
    if (call := find_call(node)) is None:
        raise unknown_function(node)
    sizes = [*call.arguments[1:2], *(call.keywords.get(key) for key in ("df", "degree"))]
    for size in sizes if call.name in ("ns", "bs", "cr", "cs", "cc", "poly") else ():
        if size is not None and not (isinstance(size, ast.Constant) and size.value in (None, *range(_MOST_BASIS + 1))):
            raise Problem(f"the size of a basis must be a whole number, of at most {_MOST_BASIS}.")


def _check(right: RightSide) -> None:
    """Refuse terms that could run code, or that could never be a model."""
    for factor in right.factors:
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            with reading(factor.expr):
                tree = parse(factor.expr)
                for node in ast.walk(tree):
                    _check_node(node)
                if not list(names_read(tree)):
                    raise Problem("a term must read a column.")


def check_formula(formula: str) -> None:
    """Refuse a formula from a plan or a command line that is more than a model, before any data are read.

    Only a model's terms can ever be handed to Python, and only the steps for which `needs_python` is true.
    """
    _check(parse_formula(formula)[1])


def check_terms(terms: str | None, name: str) -> None:
    """Refuse a right-hand side from a plan or a command line that is more than a model."""
    if terms is not None:
        _check(parse_right_side(terms, name))
