"""The parts of a formula: the outcome, the terms and the strata."""

import ast
import functools
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from formulaic.parser.types import Factor, Term

from jaxsurv.data._expansion import expand
from jaxsurv.data._expressions import CONSTANTS, column_behind, columns_read
from jaxsurv.data._python import needs_python
from jaxsurv.data._syntax import (
    call_arguments,
    names_read,
    parse,
    quote,
    split_outside_brackets,
    unquote,
)
from jaxsurv.data._table import Table
from jaxsurv.errors import DataError, in_python

Special = Literal["offset", "cluster"]
_FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
_EXAMPLE = "'Surv(time, event) ~ arm + age'"
_HONOURED_BY = {"offset": "cox() and aft() take one", "cluster": "cox() and aft() take it, on one data set"}


@dataclass(frozen=True)
class Outcome:
    """The expressions inside `Surv()`, `Competing()` or `Interval()`."""

    time: str
    """In `Interval()`, the left end."""
    event: str
    """In `Competing()`, the cause; and in `Interval()`, the right end."""
    start: str | None = None
    competing: bool = False
    censored: tuple[object, ...] = ()
    """The codes of the cause that mean censored."""
    unknown: tuple[object, ...] = ()
    """The codes that mean an event whose cause is unknown."""
    interval: bool = False


@dataclass(frozen=True)
class RightSide:
    """What follows the tilde of a formula."""

    text: str
    terms: tuple[Term, ...]
    """The terms, without the intercept, the strata, the offsets and the clusters."""
    strata: tuple[str, ...]
    intercept: bool
    offsets: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """Return the factors of the terms, each once. A factor is a column or a computed expression."""
        return list({factor.expr: factor for term in self.terms for factor in term.factors}.values())

    def term_columns(self, table: Table) -> dict[str, frozenset[str]]:
        """Return the columns that each term reads."""
        return {
            str(term): frozenset(name for factor in term.factors for name in factor_columns(factor, table))
            for term in self.terms
        }

    def columns(self, table: Table) -> list[str]:
        """Return every column that the terms, the strata, the offsets or the clusters read."""
        of_terms = [name for factor in self.factors for name in factor_columns(factor, table)]
        others = (*self.strata, *self.offsets, *self.clusters)
        return list(dict.fromkeys(of_terms + [name for text in others for name in columns_read(text, table)]))

    def refuse_specials(self, honours: Collection[Special] = ()) -> None:
        """Refuse offset() and cluster(), unless the caller says that it uses them."""
        for special, texts in (("offset", self.offsets), ("cluster", self.clusters)):
            if texts and special not in honours:
                elsewhere = in_python(f"; {_HONOURED_BY[special]}")
                raise DataError(f"This analysis cannot use {special}({texts[0]}). Remove it{elsewhere}.")

    def describe_offset(self) -> str:
        """Return a sentence about the offset for a result's notes, or nothing if there is none."""
        return f" Offset {' + '.join(self.offsets)}." if self.offsets else ""

    def require_plain(self, method: str) -> None:
        """Refuse strata, and the removal of an intercept that the model always has."""
        if self.strata:
            raise DataError(f"{method} has no strata. Use C({self.strata[0]}) as a term, or fit each stratum apart.")
        if not self.intercept:
            raise DataError(f"{method} always has an intercept. Remove the 0 or -1 from {self.text!r}.")

    def groupings(self) -> tuple[str, ...]:
        """Return the terms as expressions whose values define groups."""
        self.refuse_specials()
        return tuple(factor.expr for factor in self.factors if factor.eval_method is not Factor.EvalMethod.LITERAL)


def as_written(factor: Factor) -> str:
    """Return a factor as text that a formula reads back as the same factor."""
    return quote(factor.expr) if factor.eval_method is Factor.EvalMethod.LOOKUP else f"{{{factor.expr}}}"


def factor_columns(factor: Factor, table: Table) -> list[str]:
    """Return the columns that one factor reads, and refuse a name that is neither a column nor a constant."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        table.require(factor.expr)
        return [factor.expr]
    tree, columns = parse(factor.expr), []
    for name in names_read(tree):
        if name in CONSTANTS and name not in table:
            continue
        if (column := column_behind(name, table)) is not None:
            columns.append(column)
        elif not any(map(needs_python, ast.walk(tree))):
            table.require(name)
    return columns


def factor_source(text: str) -> str:
    """Return what a factor is made from, such as `stage` for `relevel(factor(stage), '2')`."""
    while inner := call_arguments(text, *_FACTOR_FUNCTIONS):
        text = re.sub(r"^x\s*=(?!=)\s*", "", inner[0])
    return unquote(text)


def parse_formula(formula: object) -> tuple[Outcome, RightSide]:
    """Split a whole formula into its outcome and its right-hand side."""
    if not isinstance(formula, str):
        raise DataError(f"The formula comes first and is text, such as {_EXAMPLE}; got {type(formula).__name__}.")
    sides = split_outside_brackets(formula, "~")
    arguments = call_arguments(sides[0], "Surv", "Competing", "Interval")
    if len(sides) != 2 or arguments is None or not sides[1]:
        raise DataError(f"Cannot read the formula {formula!r}. Write it as {_EXAMPLE}, or with '~ 1' for no terms.")
    parse_outcome = _parse_competing if call_arguments(sides[0], "Competing") is not None else _parse_outcome
    ends = [argument for argument in arguments if not re.fullmatch(r"type\s*=\s*(['\"])interval2\1", argument)]
    if len(ends) < len(arguments) or call_arguments(sides[0], "Interval") is not None:
        return _parse_interval(ends), parse_right_side(sides[1])
    return parse_outcome(arguments), parse_right_side(sides[1])


def _parse_interval(arguments: list[str]) -> Outcome:
    """Read the two ends of Interval(), by position, by their names, or by R's names for them."""
    names, ends = {"left": 0, "time": 0, "right": 1, "time2": 1}, {}
    for place, argument in enumerate(arguments):
        keyword = re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)
        ends[names.get(keyword[1]) if keyword else place] = unquote(keyword[2] if keyword else argument)
    if len(arguments) != 2 or set(ends) != {0, 1}:
        raise DataError(
            f"Cannot read Interval({', '.join(arguments)}). Write Interval(left, right), with the last time at which "
            "the subject was seen free of the event, and the first at which it was seen."
        )
    return Outcome(ends[0], ends[1], interval=True)


def _parse_competing(arguments: list[str]) -> Outcome:
    """Read the arguments of Competing(), by position or by name."""
    keywords = [re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL) for argument in arguments]
    named = [(keyword[1], keyword[2]) for keyword in keywords if keyword]
    options = {name: text for name, text in named if name in ("censored", "unknown")}
    columns = [(name, text) for name, text in named if name not in options]
    positional = [argument for argument, keyword in zip(arguments, keywords, strict=True) if not keyword]
    roles = ["entry", "time", "cause"][-(len(positional) + len(columns)) :]
    by_role = dict(zip(roles, positional, strict=False)) | dict(columns)
    if len(roles) < 2 or set(by_role) != set(roles) or len(by_role) + len(options) != len(arguments):
        raise DataError(
            f"Cannot read Competing({', '.join(arguments)}). "
            "Write Competing(time, cause, censored=0) or Competing(entry, time, cause, censored=0)."
        )
    start = unquote(by_role["entry"]) if "entry" in by_role else None
    censored, unknown = (
        _codes("censored", options.get("censored", "0")),
        _codes("unknown", options.get("unknown", "[]")),
    )
    return Outcome(unquote(by_role["time"]), unquote(by_role["cause"]), start, True, censored, unknown)


def _codes(option: str, text: str) -> tuple[object, ...]:
    """Read the codes of `censored=` or `unknown=`: one constant, or a list as Python or R writes it."""
    if text in ("None", "NULL"):
        return ()
    items = call_arguments(text, "c")
    if items is None:
        items = split_outside_brackets(text[1:-1], ",") if text[:1] + text[-1:] in ("[]", "()") else [text or "None"]
    codes = []
    for item in filter(None, items):
        try:
            code = {"TRUE": True, "FALSE": False}[item] if item in ("TRUE", "FALSE") else ast.literal_eval(parse(item))
        except (ValueError, TypeError):
            code = None
        if not isinstance(code, str | int | float):
            raise DataError(
                f"In Competing(), cannot read {option}={text}. Give a number, a label in quotes, or a list of them: "
                f"{option}=0, {option}='lost' or {option}=[0, 9]."
            )
        codes.append(code)
    return tuple(codes)


def _parse_outcome(arguments: list[str]) -> Outcome:
    """Read the arguments of Surv(), by position or by R's names for them."""
    roles = ["start", "time", "event"][-len(arguments) :]
    names = {"start": "start", "stop": "time", "time2": "time", "event": "event", "time": roles[0]}
    by_role: dict[str, str] = {}
    for role, argument in zip(roles, arguments, strict=False):
        keyword = re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)
        by_role[names.get(keyword[1], "") if keyword else role] = unquote(keyword[2] if keyword else argument)
    if len(arguments) not in (2, 3) or set(by_role) != set(roles):
        raise DataError(
            f"Cannot read Surv({', '.join(arguments)}). Write Surv(time, event) or Surv(start, stop, event). "
            "To state the event's code, compare with two signs: Surv(time, status == 2). "
            "For events between visits, write Interval(left, right)."
        )
    return Outcome(by_role["time"], by_role["event"], by_role.get("start"))


def parse_right_side(text: object, name: str = "The right-hand side") -> RightSide:
    """Read the terms of a formula, with or without a leading tilde. Messages call them `name`."""
    if not isinstance(text, str) or not text.strip().removeprefix("~").strip():
        raise DataError(f"{name} must be text such as 'arm + age', or '1' for no terms; got {text!r}.")
    text = text.strip().removeprefix("~").strip()
    if len(split_outside_brackets(text, "~")) > 1:
        raise DataError(f"{name} is {text!r}; give only what follows the ~.")
    return _parse_right_side(text)


def _special(factor: Factor) -> tuple[str, list[str]] | None:
    """Return the function and the arguments of a factor that is a call of strata(), offset() or cluster()."""
    if factor.eval_method is Factor.EvalMethod.PYTHON:
        for function in ("strata", "offset", "cluster"):
            if (arguments := call_arguments(factor.expr, function)) is not None:
                if not arguments or (function != "strata" and len(arguments) > 1):
                    raise DataError(f"{factor.expr} needs one column or expression between its brackets.")
                return function, list(map(unquote, arguments))
    return None


@functools.lru_cache(maxsize=128)
def _parse_right_side(text: str) -> RightSide:
    """Multiply out the terms, and set the intercept, the strata, the offsets and the clusters apart."""
    expanded, written = expand(text)
    terms, intercept = [], False
    set_apart: dict[str, list[str]] = {"strata": [], "offset": [], "cluster": []}
    for term in expanded:
        specials = [special for factor in term.factors if (special := _special(factor))]
        functions = [function for function, _ in specials]
        if str(term) == "1" and term.degree == 0:
            intercept = True
        elif not specials:
            terms.append(term)
        elif len(term.factors) == 1 or functions == ["strata"] * len(term.factors):
            set_apart[functions[0]] += [argument for _, arguments in specials for argument in arguments]
        elif "strata" in functions:
            raise DataError(f"{term} puts strata() in an interaction. Write strata(site) + arm:C(site) instead.")
        else:
            raise DataError(f"{term} puts {functions[0]}() in an interaction. Add it as a term of its own.")
    kept = {factor for term in expanded for factor in term.factors}
    for factor in written:
        if factor not in kept and (special := _special(factor)) and special[0] == "offset":
            raise DataError(f"{factor.expr} is subtracted. Put the sign inside: + offset(-({special[1][0]})).")
    if len(set_apart["cluster"]) > 1:
        raise DataError(f"{text!r} has several cluster() terms. Keep the one whose groups are independent.")
    strata = tuple(dict.fromkeys(set_apart["strata"]))
    return RightSide(text, tuple(terms), strata, intercept, tuple(set_apart["offset"]), tuple(set_apart["cluster"]))
