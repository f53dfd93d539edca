"""From the result of a public function to a method's answer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.arrays import Floats, Rows
from jaxsurv.data import listing
from jaxsurv.errors import DataError, warn
from jaxsurv.results import Coefficients, Curves, HypothesisTest, IncidenceCurves, Result
from jaxsurv.simulation._targets import (
    LOG_HAZARD_RATIO,
    SURVIVAL,
    Target,
    Targets,
    coefficient,
    from_quantity,
)

_POINTS = {"gamma": "tipping γ", "count": "tipping count", "percentile": "tipping percentile"}


class WrongShape(DataError):
    """An answer that no replicate could give rightly. It stops the study."""


class Table(NamedTuple):
    """Rows with an `estimate`, and perhaps a `std_error` and `df`; and what each is."""

    rows: pd.DataFrame
    targets: Targets

    def arranged(self, variants: int, estimands: tuple[str, ...]) -> tuple[tuple[Floats | None, ...], list[Targets]]:
        """As a method's answer, and the targets of each of its names. Of too many rows, the estimands' own are kept."""
        labels, shape = list(map(str, self.rows.get("term", self.rows.index))), (variants, len(estimands))
        places: Rows = np.arange(len(labels))
        if places.size != variants * len(estimands):
            named = [[place for place, label in enumerate(labels) if label == name] for name in estimands]
            if any(len(each) != variants for each in named):
                raise WrongShape(
                    f"returned {places.size} rows ({listing(labels)}), and needs {variants * len(estimands)}, for "
                    f"{list(estimands)}. Choose among the rows of .summary(), or give it a tuple of names."
                )
            places = np.transpose(named)
        places = places.reshape(shape)
        estimate, error, df = (
            self.rows[name].to_numpy(float)[places] if name in self.rows else None
            for name in ("estimate", "std_error", "df")
        )
        targets = [tuple(self.targets[place] for place in row) if self.targets else () for row in places.tolist()]
        return (estimate, error) if df is None else (estimate, error, df), targets


def _summary(result: Result, times: Floats | None) -> pd.DataFrame:
    if not isinstance(result, Curves | IncidenceCurves):
        return result.summary()
    if times is None:
        raise WrongShape(
            "returned curves, and the data set has no entry 'times' at which to read them. Add one, or return "
            ".summary(times=[...])."
        )
    return result.summary(times=np.atleast_1d(times))


def _targets(result: object, table: pd.DataFrame) -> Targets:
    """What the result says that its rows are."""
    from jaxsurv.analysis import Cases, MethodComparison, TippingMap

    if (quantity := getattr(result, "_quantity", None)) is not None:
        by_term = dict(zip(quantity.terms, from_quantity(quantity), strict=True))
        return tuple(by_term.get(term) for term in table.get("term", table.index))
    if isinstance(result, TippingMap):
        return (from_quantity(result._criterion.quantity)[result._criterion.place],) * len(table)
    if isinstance(result, Coefficients) and result._ratio is not None:
        model = None if result._strata is None else (*result.terms, *result._strata)
        return tuple(coefficient(f"log {result._ratio.lower()}", term, model) for term in table.index)
    if isinstance(result, Curves | IncidenceCurves | MethodComparison):
        kind = "cumulative incidence" if isinstance(result, IncidenceCurves) else SURVIVAL
        return tuple(Target(kind, f"{time:g}") for time in table["time"])
    return (Target(LOG_HAZARD_RATIO),) * len(table) if isinstance(result, Cases) else ()


def _deviates(result: object, table: pd.DataFrame) -> Table:
    """Between two groups, the sign is that of the second's observed minus expected events."""
    deviate = -special.ndtri(table["p_value"].to_numpy(float).clip(1e-300) / 2)
    if isinstance(result, HypothesisTest) and len(counts := result.counts) == 2 and "expected" in counts:
        deviate *= np.sign(counts["observed"].iloc[1] - counts["expected"].iloc[1])
    rows = pd.DataFrame({"estimate": deviate, "std_error": 1.0}, index=table.index)
    return Table(rows, (Target("normal deviate of a test"),) * len(rows))


def read_result(result: object, times: Floats | None) -> object:
    """A `Table`, or else an answer as any method gives it."""
    if isinstance(result, tuple):
        return result
    if isinstance(result, pd.Series) and "estimate" in result:
        result = pd.DataFrame([result])
    if not isinstance(result, Result | pd.DataFrame):
        if isinstance(result, dict) and "estimate" in result:
            return result
        if not isinstance(result, dict) and np.asarray(result).dtype.kind not in "fiub":
            raise WrongShape(f"returned a {type(result).__name__}, which holds no estimate")
        return result, None
    table = result if isinstance(result, pd.DataFrame) else _summary(result, times)
    if "outcome" in table and (point := next((name for name in _POINTS if name in table), None)):
        found = table[point].astype(float)
        if not (known := np.isfinite(found)).all():
            warn(f"There is no tipping point: the outcome is {table['outcome'][~known].iloc[0]!r}.")
        return Table(found.to_frame("estimate"), (Target(_POINTS[point]),) * len(table))
    if "estimate" in table:
        return Table(table, _targets(result, table))
    if "p_value" in table:
        return _deviates(result, table)
    ask = " Ask it a question first, such as .estimate(...) or .cox(...)." if isinstance(result, Result) else ""
    raise WrongShape(f"returned a table with no column 'estimate', but {listing(map(repr, table), 12)}.{ask}")
