"""The model matrix of a formula's terms, by formulaic, and the same columns for new data."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data._bases import for_formulaic
from jaxsurv.data._evaluator import Memory
from jaxsurv.data._expressions import evaluate, evaluate_column, evaluate_term
from jaxsurv.data._factors import recoded
from jaxsurv.data._formula import RightSide, Special, factor_columns, factor_source
from jaxsurv.data._syntax import quote
from jaxsurv.data._table import Table
from jaxsurv.data._values import Value, as_column, as_factor
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError, in_python, warn
from jaxsurv.runtime import require_memory

MOST_TERMS = 1000
_INTERCEPT = Term([Factor("1", eval_method="literal")])


class Level(NamedTuple):
    """Rows that the model can give a hazard of their own."""

    description: str
    """Such as "site = A"."""
    rows: Flags


@dataclass(frozen=True)
class Covariates:
    """The columns of a model, without an intercept."""

    matrix: Floats
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]
    """The columns of each term of the formula."""
    references: Mapping[str, object]
    """The reference level of each factor."""
    _factor_levels: Mapping[str, list[object]]
    _spec: ModelSpec
    _dtypes: Mapping[str, pd.CategoricalDtype]
    _right: RightSide
    _memory: Memory
    offset: Floats | None = None
    """The sum of the formula's offsets, if it has any."""

    @cached_property
    def levels(self) -> list[Level]:
        """Each level of a factor, and both values of any other column that has two."""
        found = []
        for term, places in self.terms.items():
            block = self.matrix[:, places]
            if term in self.references and len(places) == len(self._factor_levels[term]) - 1:
                name, others = factor_source(term), [x for x in self._factor_levels[term] if x != self.references[term]]
                found.append(Level(f"{name} = {show(self.references[term])}", ~np.asarray(block.any(axis=1))))
                found += [Level(f"{name} = {show(level)}", block[:, k] == 1) for k, level in enumerate(others)]
                continue
            for place, column in zip(places, block.T, strict=True):
                low, high = column.min(), column.max()
                if np.all((column == low) | (column == high)):
                    found += [Level(f"{self.names[place]} = {show(value)}", column == value) for value in (low, high)]
        return found

    def encode(self, table: Table) -> Floats:
        """The same columns for other rows, with the levels, knots and centres of the fitted data."""
        memory, values = self._memory.for_new_rows(), {}
        for factor in _variables(self._right):
            value = _evaluate(factor, table, memory)
            if factor.expr in self._dtypes:
                column = recoded(as_column(value), self._dtypes[factor.expr], factor_source(factor.expr))
                values[factor.expr] = C(column, value.coding)
            else:
                values[factor.expr] = for_formulaic(value) if value.kind == "basis" else value.data
        return _materialise(self._spec, values, table)[0]

    def offset_of(self, table: Table) -> Floats | None:
        """The offset of other rows."""
        return _offset(self._right, table, self._memory.for_new_rows())


def _variables(right: RightSide) -> list[Factor]:
    return [factor for factor in right.factors if factor.eval_method is not Factor.EvalMethod.LITERAL]


def _evaluate(factor: Factor, table: Table, memory: Memory) -> Value:
    read = evaluate_column if factor.eval_method is Factor.EvalMethod.LOOKUP else evaluate_term
    value = read(factor.expr, table, memory)
    if (missing := value.missing).any():
        for name in factor_columns(factor, table):
            gaps = missing & table.column(name).isna().to_numpy()
            table.refuse(gaps, f"{name} is missing", "Give every covariate a value.")
        table.refuse(missing, f"{factor.expr} is infinite or undefined", "Correct or drop those values.")
    if value.kind == "date" and value.factor is None:
        raise DataError(f"{factor.expr} holds dates. Make it a number, such as days or years since a fixed date.")
    return value


def _offset(right: RightSide, table: Table, memory: Memory) -> Floats | None:
    total = np.zeros(len(table)) if right.offsets else None
    for text in right.offsets:
        value = evaluate(text, table, memory=memory)
        if value.kind in ("text", "date") or value.factor is not None:
            raise DataError(f"offset({text}) must be a number, on the scale of the linear predictor.")
        table.refuse(~np.isfinite(value.data), f"offset({text}) is missing or infinite", "Correct or drop those rows.")
        total = total + value.data
    return total


def _read_factor(factor: Factor, value: Value, rows: int) -> pd.Series:
    """Keep the levels that have rows. Catch an id, or numbers held as text, before each value gets a column."""
    name = factor_source(factor.expr) if factor.eval_method is Factor.EvalMethod.PYTHON else factor.expr
    written = quote(name) if factor.eval_method is Factor.EvalMethod.LOOKUP else name
    whole = as_factor(as_column(value, name))
    column = whole.cat.remove_unused_categories()
    levels = column.cat.categories
    if len(levels) < len(whole.cat.categories):
        unused = [level for level in whole.cat.categories if level not in levels]
        if getattr(value.coding, "base", UNSET) in unused:
            raise DataError(f"In {factor.expr}, the reference {show(value.coding.base)} has no rows. Choose another.")
        warn(
            f"In {name}, level {listing(unused)} has no rows and is left out. "
            f"The first level with rows, the default reference, is {show(levels[0])}."
        )
    if len(levels) == 1:
        raise DataError(f"{name} is constant: its only level is {show(levels[0])}. Remove it from the formula.")
    if name == factor.expr and len(levels) > 12 and pd.api.types.infer_dtype(list(levels)) == "string":
        words = levels[pd.to_numeric(levels.str.replace(",", "."), errors="coerce").isna()]
        if len(words) < len(levels) / 4:
            because = f", because of {listing(map(repr, words))}" if len(words) else ""
            correct = "Correct or empty those cells" if len(words) else f"Write as.numeric({written})"
            remedy = in_python("Use pd.to_numeric", correct)
            raise DataError(f"{name} holds numbers as text{because}. {remedy}, or make it a factor: C({written}).")
    if len(levels) > MOST_TERMS or len(levels) > max(rows / 2, 12):
        raise DataError(
            f"{name} has {len(levels):,} levels in {rows:,} rows, and each would get a coefficient. "
            f"If it is an id, remove it; if it is a site, use strata({written})."
        )
    return column


def _check_size(right: RightSide, widths: Mapping[str, int], rows: int) -> None:
    """Refuse a model matrix that is too large, before it is built."""
    total = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in right.terms)
    if total > MOST_TERMS:
        raise DataError(f"The formula makes {total:,} columns, and the limit is {MOST_TERMS:,}. Use fewer terms.")
    require_memory(64 * rows * (total + 4), f"A model of {rows:,} rows and {total:,} columns", "Use fewer of either.")


def _materialise(model: Formula | ModelSpec, values: Mapping[str, object], table: Table) -> tuple[Floats, ModelSpec]:
    """formulaic codes the factors and multiplies them out. It looks each one up, and evaluates nothing."""
    frame = pd.DataFrame(index=range(len(table)))
    try:
        with np.errstate(all="ignore"):
            built = model.get_model_matrix(frame, context=values, output="numpy", na_action="ignore")
            matrix = np.asarray(built, dtype=float)[:, 1:]
    except (FormulaicError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise DataError("A factor's contrasts do not suit its levels. Give one number for each level.") from error
    if not np.isfinite(matrix).all():
        for name, column in zip(built.model_spec.column_names[1:], matrix.T, strict=True):
            table.refuse(~np.isfinite(column), f"{name} is infinite or undefined", "Correct or drop those values.")
    return matrix, built.model_spec


def read_covariates(right: RightSide, table: Table, honours: Collection[Special] = ()) -> Covariates:
    """Build the model matrix on rows that have no missing value. Factors are coded as if there were an intercept.

    offset() and cluster() are refused unless the caller `honours` them.
    """
    right.refuse_specials(honours)
    memory, variables = Memory(), _variables(right)
    values, dtypes, widths = {}, {}, dict[str, int]()
    _check_size(right, widths, len(table))
    for factor in variables:
        value = _evaluate(factor, table, memory)
        if value.kind == "basis":
            values[factor.expr], widths[factor.expr] = for_formulaic(value), value.data.shape[1]
            _check_size(right, widths, len(table))
        elif value.kind == "text" or value.factor is not None:
            column = _read_factor(factor, value, len(table))
            values[factor.expr], dtypes[factor.expr] = C(column, value.coding), column.dtype
            widths[factor.expr] = len(column.cat.categories) - 1
        else:
            values[factor.expr] = value.data
    _check_size(right, widths, len(table))
    lookups = [
        Term(Factor(each.expr) if each.expr in values else each for each in term.factors) for term in right.terms
    ]
    matrix, spec = _materialise(Formula([_INTERCEPT, *lookups]), values, table)
    levels, references = {}, {}
    for factor, state in spec.factor_contrasts.items():
        levels[factor.expr] = list(state.levels)
        if type(state.contrasts) is TreatmentContrasts:
            references[factor.expr] = state.levels[0] if state.contrasts.base is UNSET else state.contrasts.base
    terms = {
        ":".join(factor.expr for factor in term.factors): tuple(place - 1 for place in places)
        for term, places in spec.term_indices.items()
        if str(term) != "1"
    }
    for term, places in terms.items():
        if not places:
            raise DataError(f"{term} is constant, or adds nothing to the other terms. Remove it from the formula.")
    names, offset = tuple(spec.column_names[1:]), _offset(right, table, memory)
    return Covariates(matrix, names, terms, references, levels, spec, dtypes, right, memory, offset)
