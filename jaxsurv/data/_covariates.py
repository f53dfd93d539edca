"""The model matrix of a formula's terms, the same columns for new rows, and the check that they can be estimated."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts
from scipy.linalg import solve_triangular

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data._expressions import Memory, evaluate, evaluate_term
from jaxsurv.data._formula import RightSide, Special, factor_columns, factor_source
from jaxsurv.data._groups import Groups
from jaxsurv.data._operators import as_factor, is_factor, kind_of, missing_rows, numbers
from jaxsurv.data._syntax import quote
from jaxsurv.data._table import Table
from jaxsurv.data._transforms import recoded
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError, in_python, warn
from jaxsurv.numerics import standardise
from jaxsurv.runtime import require_memory

MOST_TERMS = 1000
_INTERCEPT = Term([Factor("1", eval_method="literal")])


class Level(NamedTuple):
    """Rows that the model can give a hazard of their own."""

    description: str
    """Such as "site = A"."""
    rows: Flags


def has_two_values(column: Floats) -> bool:
    """Tell whether a column has at most two values. Its first few usually show that it has more."""
    return all(np.all((part == part.min()) | (part == part.max())) for part in (column[:16], column))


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
        """Return the rows of each level of a factor, and of both values of any other column that has two."""
        levels = []
        for term, places in self.terms.items():
            if term in self.references and len(places) == len(self._factor_levels[term]) - 1:
                block = self.matrix[:, places]
                name, others = factor_source(term), [x for x in self._factor_levels[term] if x != self.references[term]]
                levels.append(Level(f"{name} = {show(self.references[term])}", ~np.asarray(block.any(axis=1))))
                levels += [Level(f"{name} = {show(level)}", block[:, k] == 1) for k, level in enumerate(others)]
                continue
            for place in places:
                if has_two_values(column := self.matrix[:, place]):
                    ends = column.min(), column.max()
                    levels += [Level(f"{self.names[place]} = {show(value)}", column == value) for value in ends]
        return levels

    def encode(self, table: Table) -> Floats:
        """Return the model matrix of other rows, with the levels, knots and centres of the fitted data."""
        memory, values = self._memory.for_new_rows(), {}
        for factor in _variables(self._right):
            value = _evaluate(factor, table, memory)
            if factor.expr in self._dtypes:
                column = recoded(value, self._dtypes[factor.expr], factor_source(factor.expr))
                values[factor.expr] = C(column, value.attrs.get("contrasts"))
            else:
                values[factor.expr] = _numerical(value)
        return _materialise(self._spec, values, table)[0]

    def offset_of(self, table: Table) -> Floats | None:
        """Return the offset of other rows, or None if the formula has none."""
        return _offset(self._right, table, self._memory.for_new_rows())


def _variables(right: RightSide) -> list[Factor]:
    """Return the factors that read the data, which are all but the literal numbers."""
    return [factor for factor in right.factors if factor.eval_method is not Factor.EvalMethod.LITERAL]


def _evaluate(factor: Factor, table: Table, memory: Memory) -> pd.Series | pd.DataFrame:
    """Return the values of one factor of a term, and refuse dates and missing values."""
    value = evaluate_term(factor.expr, table, memory, is_column=factor.eval_method is Factor.EvalMethod.LOOKUP)
    if (missing := missing_rows(value)).any():
        for name in factor_columns(factor, table):
            gaps = missing & table.column(name).isna().to_numpy()
            table.refuse(gaps, f"{name} is missing", "Give every covariate a value.")
        table.refuse(missing, f"{factor.expr} is infinite or undefined", "Correct or drop those values.")
    if kind_of(value) == "date" and not is_factor(value):
        raise DataError(f"{factor.expr} holds dates. Make it a number, such as days or years since a fixed date.")
    return value


def _numerical(value: pd.Series | pd.DataFrame) -> Floats | FactorValues:
    """Return a column of numbers, or a basis, in the form that formulaic multiplies out."""
    if isinstance(value, pd.Series):
        return numbers(value)
    columns = {name: column.to_numpy() for name, column in value.items()}
    return FactorValues(columns, kind="numerical", spans_intercept=value.attrs["spans_intercept"], drop_field=0)


def _offset(right: RightSide, table: Table, memory: Memory) -> Floats | None:
    """Return the sum of the formula's offsets, or None if it has none."""
    total = np.zeros(len(table)) if right.offsets else None
    for text in right.offsets:
        value = evaluate(text, table, memory=memory)
        if value.kind in ("text", "date") or is_factor(value.column):
            raise DataError(f"offset({text}) must be a number, on the scale of the linear predictor.")
        table.refuse(~np.isfinite(value.data), f"offset({text}) is missing or infinite", "Correct or drop those rows.")
        total = total + value.data
    return total


def _read_factor(factor: Factor, value: pd.Series, rows: int) -> pd.Series:
    """Return a factor with the levels that have rows. An id, or numbers held as text, is refused."""
    name = factor_source(factor.expr) if factor.eval_method is Factor.EvalMethod.PYTHON else factor.expr
    written = quote(name) if factor.eval_method is Factor.EvalMethod.LOOKUP else name
    whole = as_factor(value.rename(name))
    column = whole.cat.remove_unused_categories()
    levels = column.cat.categories
    if len(levels) < len(whole.cat.categories):
        unused = [level for level in whole.cat.categories if level not in levels]
        if (base := getattr(value.attrs.get("contrasts"), "base", UNSET)) in unused:
            raise DataError(f"In {factor.expr}, the reference {show(base)} has no rows. Choose another.")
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


def _require_few_columns(total: int) -> None:
    """Refuse a model with more columns than the limit."""
    if total > MOST_TERMS:
        raise DataError(f"The formula makes {total:,} columns, and the limit is {MOST_TERMS:,}. Use fewer terms.")


def _check_size(right: RightSide, widths: Mapping[str, int], rows: int) -> None:
    """Refuse a model matrix that is too large, before it is built."""
    total = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in right.terms)
    _require_few_columns(total)
    require_memory(64 * rows * (total + 4), f"A model of {rows:,} rows and {total:,} columns", "Use fewer of either.")


def _materialise(model: Formula | ModelSpec, values: Mapping[str, object], table: Table) -> tuple[Floats, ModelSpec]:
    """Let formulaic code the factors and multiply them out. It looks each one up, and evaluates nothing."""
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
        if kind_of(value) == "text" or is_factor(value):
            column = _read_factor(factor, value, len(table))
            values[factor.expr], dtypes[factor.expr] = C(column, value.attrs.get("contrasts")), column.dtype
            widths[factor.expr] = len(column.cat.categories) - 1
        else:
            values[factor.expr] = _numerical(value)
        if isinstance(value, pd.DataFrame):
            widths[factor.expr] = value.shape[1]
            _check_size(right, widths, len(table))
    _check_size(right, widths, len(table))
    lookups = [
        Term(Factor(factor.expr) if factor.expr in values else factor for factor in term.factors)
        for term in right.terms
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


_DEPENDENT = 1e-10
"""A column is refused when the earlier ones leave less than this share of its variance."""


class Standardised(NamedTuple):
    """Columns with mean 0 and variance 1. Fitting on these makes location and scale irrelevant."""

    matrix: Floats
    centre: Floats
    scale: Floats

    def in_units(self, line: Floats) -> Floats:
        """Restate an intercept and slopes, along the last axis, for the original columns."""
        slopes = line[..., 1:] / self.scale
        return np.concatenate([line[..., :1] - (slopes @ self.centre)[..., None], slopes], axis=-1)


def _checked(matrix: Floats, names: Sequence[str]) -> Standardised:
    """Standardise a matrix, unless a column is so large or so small that its square would overflow or vanish."""
    _require_few_columns(len(names))
    with np.errstate(all="ignore"):
        size = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    for column in np.flatnonzero((size > 1e90) | (size < 1e-90)):
        size[column] = np.abs(matrix[:, column]).max()
    for place in np.flatnonzero((size > 1e100) | ((size < 1e-100) & (size > 0))).tolist():
        raise DataError(f"{names[place]} has values of size {size[place]:.0e}. Change its unit.")
    return Standardised(*standardise(matrix))


def estimable(matrix: Floats, names: Sequence[str]) -> tuple[Standardised, Rows]:
    """Return the standardised columns that earlier ones do not explain, and their places. They predict as all would."""
    result = _checked(matrix, names)
    kept = np.flatnonzero(np.diag(_cholesky(result.matrix.T @ result.matrix / len(matrix))))
    return Standardised(*(part[..., kept] for part in result)), kept


def standardised(covariates: Covariates, strata: Groups | None = None) -> Standardised:
    """Standardise a model's columns, after checking that every coefficient can be estimated within the strata."""
    names = covariates.names
    result = _checked(covariates.matrix, names)
    rows = len(result.matrix)
    gram = result.matrix.T @ result.matrix / rows
    for place in np.flatnonzero(np.diag(gram) == 0):
        raise DataError(f"{names[place]} is constant, so its coefficient cannot be estimated. Remove it.")
    if strata is not None and len(strata) > 1 and names:
        totals = np.stack([np.bincount(strata.codes, column) for column in result.matrix.T], axis=1)
        gram -= (totals.T / np.bincount(strata.codes)) @ totals / rows
        for place in np.flatnonzero(np.diag(gram) < _DEPENDENT):
            raise DataError(f"{names[place]} is constant within each stratum. Remove it from the terms or the strata.")
    _refuse_dependent(gram, names)
    return result


def _cholesky(gram: Floats) -> Floats:
    """Return the lower Cholesky factor, with a column of zeros for each column that the earlier ones explain."""
    lower = np.zeros_like(gram)
    for place in range(len(gram)):
        remainder = gram[place:, place] - lower[place:, :place] @ lower[place, :place]
        if remainder[0] >= _DEPENDENT:
            lower[place:, place] = remainder / np.sqrt(remainder[0])
    return lower


def _refuse_dependent(gram: Floats, names: tuple[str, ...]) -> None:
    """Refuse the first column that is a linear combination of earlier ones, and name those."""
    lower = _cholesky(gram)
    for place in np.flatnonzero(np.diag(lower) == 0):
        weights = solve_triangular(lower[:place, :place].T, lower[place, :place])
        others = listing([names[k] for k in np.flatnonzero(np.abs(weights) > 1e-6 * np.abs(weights).max())])
        raise DataError(
            f"{names[place]} is a linear combination of {others} (up to a constant), so their coefficients "
            "cannot be told apart. Remove one of them, or centre a variable before taking its powers."
        )
