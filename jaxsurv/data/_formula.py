"""The parts of a formula: the outcome, the terms and the strata."""

import ast
import functools
import math
import re
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxsurv.data._expressions import columns_read
from jaxsurv.data._syntax import call_arguments, names_read, parse, require_modest, split_outside_brackets, unquote
from jaxsurv.data._table import Table
from jaxsurv.errors import DataError

FACTOR_FUNCTIONS = ("C", "factor")
_MOST_PRODUCTS = 20_000
_EXAMPLE = "'Surv(time, event) ~ arm + age'"
_UNSUPPORTED = {
    "cluster": "Pass `cluster=` to cox() instead.",
    "relevel": "To set the reference level, write C(arm, Treatment('Placebo')).",
    "offset": "Offsets are not supported.",
    "tt": "Split the rows and use Surv(start, stop, event) instead.",
    "frailty": "Frailties are not supported; strata() or `cluster=` may serve.",
}
_HABITS = {
    "`.` operator": "name the columns in place of '.'",
    "as.factor(": "write factor() in place of as.factor()",
    "as.numeric(": "make it a number in the data, in place of as.numeric()",
    "Missing operator": "join terms with +, and put a name that has spaces or brackets in `backticks`",
}
"""Advice in place of the parser's message, when that or the terms hold this text."""


@dataclass(frozen=True)
class Outcome:
    """The expressions inside `Surv()`."""

    time: str
    event: str
    start: str | None = None


@dataclass(frozen=True)
class RightSide:
    """What follows the tilde."""

    text: str
    terms: tuple[Term, ...]
    """Without the intercept and the strata."""
    strata: tuple[str, ...]
    intercept: bool

    @property
    def factors(self) -> list[Factor]:
        return list({factor.expr: factor for term in self.terms for factor in term.factors}.values())

    def term_columns(self, table: Table) -> dict[str, frozenset[str]]:
        """The columns that each term reads."""
        return {
            str(term): frozenset(name for factor in term.factors for name in factor_columns(factor, table))
            for term in self.terms
        }

    def columns(self, table: Table) -> list[str]:
        """Every column that the terms and the strata read."""
        of_terms = [name for factor in self.factors for name in factor_columns(factor, table)]
        return list(dict.fromkeys(of_terms + [name for text in self.strata for name in columns_read(text, table)]))

    def require_plain(self, method: str) -> None:
        """Refuse strata, and the removal of an intercept that the model always has."""
        if self.strata:
            raise DataError(f"{method} has no strata. Use C({self.strata[0]}) as a term, or fit each stratum apart.")
        if not self.intercept:
            raise DataError(f"{method} always has an intercept. Remove the 0 or -1 from {self.text!r}.")

    def groupings(self) -> tuple[str, ...]:
        """The terms as expressions whose values define groups."""
        return tuple(factor.expr for factor in self.factors)


def factor_columns(factor: Factor, table: Table) -> list[str]:
    """The columns that one factor reads. A name that is neither a column nor a transform is refused."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        table.column(factor.expr)
        return [factor.expr]
    columns = []
    for name in names_read(parse(factor.expr, logical=False)):
        root = name.partition(".")[0]
        if name in table or root in table:
            columns.append(name if name in table else root)
        elif root not in TRANSFORMS and root not in ("int", "float", "str", "bool"):
            table.column(name)
    return columns


def parse_formula(formula: Any) -> tuple[Outcome, RightSide]:
    """Split a whole formula."""
    if not isinstance(formula, str):
        raise DataError(f"The formula comes first and is text, such as {_EXAMPLE}; got {type(formula).__name__}.")
    sides = split_outside_brackets(formula, "~")
    arguments = call_arguments(sides[0], "Surv")
    if len(sides) != 2 or arguments is None or not sides[1]:
        raise DataError(f"Cannot read the formula {formula!r}. Write it as {_EXAMPLE}, or with '~ 1' for no terms.")
    return _parse_outcome(arguments), parse_right_side(sides[1])


def _parse_outcome(arguments: list[str]) -> Outcome:
    roles = ["start", "time", "event"][-len(arguments) :]
    names = {"start": "start", "stop": "time", "time2": "time", "event": "event", "time": roles[0]}
    found: dict[str, str] = {}
    for role, argument in zip(roles, arguments, strict=False):
        keyword = re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)
        found[names.get(keyword[1], "") if keyword else role] = unquote(keyword[2] if keyword else argument)
    if len(arguments) not in (2, 3) or set(found) != set(roles):
        raise DataError(
            f"Cannot read Surv({', '.join(arguments)}). Write Surv(time, event) or Surv(start, stop, event). "
            "To state the event's code, compare with two signs: Surv(time, status == 2)."
        )
    return Outcome(**found)


def parse_right_side(text: Any, name: str = "The right-hand side") -> RightSide:
    """Split terms from strata. A leading tilde is allowed."""
    if not isinstance(text, str) or not text.strip().removeprefix("~").strip():
        raise DataError(f"{name} must be text such as 'arm + age', or '1' for no terms; got {text!r}.")
    text = text.strip().removeprefix("~").strip()
    if len(split_outside_brackets(text, "~")) > 1:
        raise DataError(f"{name} is {text!r}; give only what follows the ~.")
    return _parse_right_side(text)


def _expansion(node: Any) -> float:
    """A bound on how many terms formulaic would form, found without forming them."""
    if not hasattr(node, "operator"):
        return 1.0
    sizes, symbol = [_expansion(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        return min(max(sizes[0], 2), 1e6) ** min(int(power) if power.isdigit() else 1, 20)
    return min((math.prod(sizes) if symbol in ("*", ":") else 0) + (sum(sizes) if symbol != ":" else 0), 1e100)


@functools.lru_cache(maxsize=128)
def _parse_right_side(text: str) -> RightSide:
    require_modest(text)
    try:
        if (work := _expansion(DefaultFormulaParser().get_ast(text))) > _MOST_PRODUCTS:
            raise ValueError(f"they expand to some {work:.0e} products, and the limit is {_MOST_PRODUCTS:,}")
        parsed = Formula(text)
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        RecursionError,
        LookupError,
        AttributeError,
        TypeError,
        StopIteration,
    ) as error:
        said = str(error).partition("\n")[0]
        reason = next((advice for sign, advice in _HABITS.items() if sign in f"{said} {text}"), said)
        raise DataError(f"Cannot read the terms {text!r}: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"Cannot read the terms {text!r}: a formula has one part, so | goes inside I(...).")
    terms, strata, intercept = [], [], False
    for term in parsed:
        inner = [call_arguments(factor.expr, "strata") for factor in term.factors]
        if str(term) == "1":
            intercept = True
        elif all(arguments is not None for arguments in inner):
            strata += [unquote(argument) for arguments in inner for argument in arguments or ()]
        elif any(arguments is not None for arguments in inner):
            raise DataError(f"{term} puts strata() in an interaction. Write strata(site) + arm:C(site) instead.")
        else:
            for factor in term.factors:
                _check_factor(factor)
            terms.append(term)
    return RightSide(text, tuple(terms), tuple(dict.fromkeys(strata)), intercept)


def _check_factor(factor: Factor) -> None:
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return
    for function, remedy in _UNSUPPORTED.items():
        if call_arguments(factor.expr, function) is not None:
            raise DataError(f"{factor.expr} cannot be used in a formula. {remedy}")
    for node in ast.walk(parse(factor.expr, logical=False)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise DataError(f"In {factor.expr}, ^ is Python's exclusive or. Write a power with **.")
        if isinstance(node, ast.Compare) and any(
            isinstance(part, ast.BinOp) and isinstance(part.op, ast.BitAnd | ast.BitOr)
            for part in (node.left, *node.comparators)
        ):
            raise DataError(f"In {factor.expr}, put each comparison in brackets: (a == 1) & (b == 2).")
