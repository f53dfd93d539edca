"""The model matrix of a formula's terms, by formulaic, and the same columns for new data."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts
from numpy.typing import NDArray

from jaxsurv.data._expressions import as_value
from jaxsurv.data._formula import FACTOR_FUNCTIONS, RightSide, factor_columns
from jaxsurv.data._groups import as_factor
from jaxsurv.data._syntax import call_arguments, unquote
from jaxsurv.data._table import Table
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError, warn
from jaxsurv.runtime._memory import require_memory

MOST_TERMS = 1000
_INTERCEPT = Term([Factor("1", eval_method="literal")])
_CONTEXT = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}


class Level(NamedTuple):
    """Rows that the model can give a hazard of their own."""

    description: str
    """Such as "site = A"."""
    rows: NDArray[np.bool_]


@dataclass(frozen=True)
class Covariates:
    """The columns of a model, without an intercept."""

    matrix: NDArray[np.float64]
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]
    """The columns of each term of the formula."""
    references: Mapping[str, Any]
    """The reference level of each factor."""
    _factor_levels: Mapping[str, list[Any]]
    _spec: ModelSpec
    _dtypes: Mapping[str, Any]

    @cached_property
    def levels(self) -> list[Level]:
        """Each level of a factor, and both values of any other column that has two."""
        found = []
        for term, places in self.terms.items():
            block = self.matrix[:, places]
            if term in self.references and len(places) == len(self._factor_levels[term]) - 1:
                name, others = _source(term), [x for x in self._factor_levels[term] if x != self.references[term]]
                found.append(Level(f"{name} = {show(self.references[term])}", ~np.asarray(block.any(axis=1))))
                found += [Level(f"{name} = {show(level)}", block[:, k] == 1) for k, level in enumerate(others)]
                continue
            for place, column in zip(places, block.T, strict=True):
                low, high = column.min(), column.max()
                if np.all((column == low) | (column == high)):
                    found += [Level(f"{self.names[place]} = {show(value)}", column == value) for value in (low, high)]
        return found

    def encode(self, table: Table) -> NDArray[np.float64]:
        """The same columns for other rows, with the levels, knots and centres of the fitted data."""
        known = {_source(factor): levels for factor, levels in self._factor_levels.items()}
        columns = {}
        for name, dtype in self._dtypes.items():
            column = table.column(name)
            table.refuse(column.isna().to_numpy(), f"{name} is missing", "Give every covariate a value.")
            categorical = isinstance(dtype, pd.CategoricalDtype)
            if categorical or name in known:
                seen = list(dtype.categories) if categorical else known[name]
                if unseen := [level for level in column.unique() if level not in seen]:
                    raise DataError(f"{name} = {listing(unseen)} was not seen in fitting. Its levels: {listing(seen)}.")
            elif as_value(column).kind == "text":
                raise DataError(f"{name} held numbers in fitting, and holds text here. Convert it to numbers.")
            columns[name] = column.astype(object).astype(dtype) if categorical else _plain(column)
        return _materialise(self._spec.get_model_matrix, columns, table)[0]


def _source(factor: str) -> str:
    inner = call_arguments(factor, *FACTOR_FUNCTIONS)
    return unquote(inner[0]) if inner else unquote(factor)


def _plain(column: pd.Series) -> pd.Series:
    """NumPy's widest types, so that a product or a power of small integers cannot wrap around."""
    for is_type, dtype in ((pd.api.types.is_bool_dtype, bool), (pd.api.types.is_integer_dtype, np.int64)):
        if is_type(column.dtype):
            return column.astype(dtype)
    return pd.Series(as_value(column).data, index=column.index, name=column.name)


def _prepare(column: pd.Series) -> pd.Series:
    kind = as_value(column).kind
    if kind == "date":
        raise DataError(f"{column.name} holds dates. Make it a number, such as days or years since a fixed date.")
    if kind != "text" and not isinstance(column.dtype, pd.CategoricalDtype):
        return _plain(column)
    factor = as_factor(column)
    used = factor.cat.remove_unused_categories()
    if unused := [level for level in factor.cat.categories if level not in used.cat.categories]:
        warn(
            f"In {column.name}, level {listing(unused)} has no rows and is left out. "
            f"The first level with rows, the default reference, is {show(used.cat.categories[0])}."
        )
    return used


def _check_levels(factor: Factor, columns: Mapping[str, pd.Series], rows: int) -> None:
    """Catch an id, or numbers held as text, before each value gets a column."""
    name = _source(factor.expr)
    if name not in columns:
        return
    column, is_text = columns[name], isinstance(columns[name].dtype, pd.CategoricalDtype)
    if not is_text and name == factor.expr:
        return
    levels = column.unique()
    if len(levels) == 1:
        raise DataError(f"{name} is constant: its only level is {show(levels[0])}. Remove it from the formula.")
    if is_text and name == factor.expr and len(levels) > 12 and pd.api.types.infer_dtype(list(levels)) == "string":
        words = [level for level in levels if pd.isna(pd.to_numeric(level.replace(",", "."), errors="coerce"))]
        if len(words) < len(levels) / 4:
            because = f", because of {listing(map(repr, words))}" if words else ""
            raise DataError(
                f"{name} holds numbers as text{because}. Use pd.to_numeric, or make it a factor: C({name})."
            )
    if len(levels) > MOST_TERMS or len(levels) > max(rows / 2, 12):
        raise DataError(
            f"{name} has {len(levels):,} levels in {rows:,} rows, and each would get a coefficient. "
            f"If it is an id, remove it; if it is a site, use strata({name})."
        )


def _check_size(right: RightSide, columns: Mapping[str, pd.Series], rows: int) -> None:
    """Refuse a model matrix that is too large, before it is built."""

    def width(factor: Factor) -> int:
        name = _source(factor.expr)
        if name in columns and (name != factor.expr or isinstance(columns[name].dtype, pd.CategoricalDtype)):
            return max(columns[name].nunique() - 1, 1)
        basis = re.search(r"\b(?:df|degree)\s*=\s*(\d+)", factor.expr)
        return int(basis[1]) if basis else 1

    widths = {factor.expr: width(factor) for factor in right.factors}
    total = sum(math.prod(widths[factor.expr] for factor in term.factors) for term in right.terms)
    if total > MOST_TERMS:
        raise DataError(f"The formula makes {total:,} columns, and the limit is {MOST_TERMS:,}. Use fewer terms.")
    require_memory(64 * rows * (total + 4), f"A model of {rows:,} rows and {total:,} columns", "Use fewer of either.")


def _materialise(build: Callable[..., Any], columns: Mapping[str, pd.Series], table: Table) -> tuple[Any, ModelSpec]:
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index=range(len(table)))
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = build(frame, context=_CONTEXT, output="numpy", na_action="ignore")
            matrix = np.asarray(built, dtype=float)[:, 1:]
    except DataMismatchWarning as mismatch:
        raise DataError(f"A factor has a level that the model lacks. {str(mismatch).partition('. They')[0]}.") from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise DataError(f"Cannot compute the formula's terms. {error}") from None
    if not np.isfinite(matrix).all():
        for name, column in zip(built.model_spec.column_names[1:], matrix.T, strict=True):
            table.refuse(~np.isfinite(column), f"{name} is infinite or undefined", "Correct or drop those values.")
    return matrix, built.model_spec


def read_covariates(right: RightSide, table: Table) -> Covariates:
    """Build the model matrix on rows that have no missing value. Factors are coded as if there were an intercept."""
    names = dict.fromkeys(name for factor in right.factors for name in factor_columns(factor, table))
    columns = {name: _prepare(table.column(name)) for name in names}
    for factor in right.factors:
        _check_levels(factor, columns, len(table))
    _check_size(right, columns, len(table))
    matrix, spec = _materialise(Formula([_INTERCEPT, *right.terms]).get_model_matrix, columns, table)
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
    dtypes = {name: column.dtype for name, column in columns.items()}
    return Covariates(matrix, tuple(spec.column_names[1:]), terms, references, levels, spec, dtypes)
