"""The analysis commands' calls for competing risks, weights, several rows and missing covariates."""

import dataclasses
from typing import TYPE_CHECKING, Any

import pandas as pd

import jaxsurv as js
from jaxsurv.core import ByCause
from jaxsurv.data import parse_formula, place_of
from jaxsurv.errors import DataError
from jaxsurv.results import IncidenceCurves, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _whom(formula: str, options: dict[str, Any]) -> ByCause:
    """Take the flags that say what γ shifts out of the options, as `applies_to`."""
    who, causes, unknown = (options.pop(key) for key in ("applies_to", "shifted_cause", "shifted_unknown"))
    outcome = parse_formula(formula)[0]
    if causes and unknown is not None:
        raise DataError(
            "One γ cannot shift both a hazard and the odds of a cause. Drop --shifted-cause or --shifted-unknown."
        )
    if causes and not outcome.competing:
        raise DataError("--shifted-cause needs Competing(time, cause, censored=0) in --formula.")
    if unknown is not None and not outcome.unknown:
        raise DataError("--shifted-unknown needs Competing(time, cause, unknown=...) in --formula.")
    if unknown is not None:
        return {"unknown": {unknown: who}}
    return dict.fromkeys(causes, who) if causes else who


def sweep(formula: str, data: pd.DataFrame, **options: Any) -> Result:
    """`gamma_sensitivity`."""
    applies_to = _whom(formula, options)
    return js.gamma_sensitivity(formula, data, applies_to=applies_to, **options)


def tip(formula: str, data: pd.DataFrame, **options: Any) -> Result:
    """`tipping_point`."""
    applies_to = _whom(formula, options)
    return js.tipping_point(formula, data, applies_to=applies_to, **options)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Incidence(Result):
    """The curves of the cause, and at the times, that were asked for."""

    _curves: IncidenceCurves
    _table: pd.DataFrame
    _cause: object

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return self._table

    def plot(self) -> "Axes":
        return self._curves.plot(cause=self._cause)


def _incidence(curves: IncidenceCurves, cause: str | None, times: list[float] | None) -> Result:
    if cause is None and times is None:
        return curves
    table = curves.summary(times=times)
    if cause is not None:
        causes = list(table["cause"].unique())
        if (place := place_of(cause, causes)) is None:
            raise DataError(f"--cause is {cause!r}, and the causes are {', '.join(map(str, causes))}.")
        table = table[table["cause"] == causes[place]].reset_index(drop=True)
    return _Incidence(title=curves.title, notes=curves.notes, _curves=curves, _table=table, _cause=cause)


def standard(
    formula: str, data: pd.DataFrame, *, method: str, cause: str | None, times: list[float] | None, **shapes: Any
) -> Result:
    """One of the four analyses that impute nothing."""
    if method == "cumulative_incidence":
        return _incidence(js.cumulative_incidence(formula, data, **shapes), cause, times)
    if times is not None:
        raise DataError("--times goes with --method cumulative_incidence, and with no other.")
    if method != "gray_test":
        return (js.cox if method == "cox" else js.fine_gray)(formula, data, cause=cause, **shapes)
    if any(each is not None for each in shapes.values()):
        raise DataError("Gray's test takes neither --weights nor --id. Use --method fine_gray.")
    return js.gray_test(formula, data, cause=cause)
