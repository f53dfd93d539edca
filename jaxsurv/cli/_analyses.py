"""What the analysis commands do. It is imported only when one runs."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import typer

import jaxsurv as js
from jaxsurv.assumptions import Independent
from jaxsurv.cli._options import Reading
from jaxsurv.cli._output import check_writable, draw_to_files, files_of_report, write_files
from jaxsurv.core import ByCause
from jaxsurv.data import check_formula, check_terms, chosen_rows, match_case, parse_formula, place_of, with_reference
from jaxsurv.errors import DataError
from jaxsurv.estimands import RMST, CumulativeIncidence, Estimand, HazardRatio, LogRank, SurvivalAt
from jaxsurv.report import DataKeys
from jaxsurv.results import HypothesisTest, IncidenceCurves, Result, as_csv, as_png, flat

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


def shifting(function: Callable[..., Result], formula: str, data: pd.DataFrame, **options: Any) -> Result:
    """Call `js.gamma_sensitivity` or `js.tipping_point` with a command's options."""
    if options["engine"] == "bayesian":
        if options["tail"] == "zero":
            raise DataError("--tail cannot be zero with --engine bayesian, whose hazard goes on after the last event.")
        if options["bootstrap_by"]:
            raise DataError("--engine bayesian draws no bootstrap sample. Leave out --bootstrap-by.")
    applies_to = _whom(formula, options)
    return function(formula, data, applies_to=applies_to, **options)


def _named_estimand(name: str, term: str, at: float | None, cause: str | None, adjust: str | None) -> Estimand:
    """Return the estimand that the flags of `jaxsurv robustness` ask for."""
    of_curves = {"rmst": RMST, "survival": SurvivalAt, "cumulative_incidence": CumulativeIncidence}
    if (at is None) == (name in of_curves) or (adjust and name not in of_curves):
        raise DataError(f"--estimand {', '.join(of_curves)} need --at. They alone take that, and --adjust.")
    if name in ("rmst", "survival") and cause is not None:
        raise DataError(f"--estimand {name} is of any event. For one --cause, use cumulative_incidence.")
    options: dict[str, Any] = {} if cause is None else {"cause": cause}
    if at is None:
        return (HazardRatio if name == "hazard_ratio" else LogRank)(term, **options)
    options |= {"adjust": True, "method": adjust} if adjust else {}
    return of_curves[name](at, term, **options)


def under_limits(formula: str, data: pd.DataFrame, *, limits: list[float] | None, **options: Any) -> Result:
    """Return the robustness value, or the bounds at some limits."""
    if limits and options["margin"] is not None:
        raise DataError("The bounds have no margin. Leave out --margin or --limits.")
    estimand = _named_estimand(*map(options.pop, ("estimand", "term", "at", "cause", "adjust")))
    assume = Independent(tail=options.pop("tail"), proportional=options.pop("proportional"))
    margin, asked = options.pop("margin"), {name: options.pop(name) for name in ("applies_to", "level")}
    analysis = js.analyse(formula, data, assume=assume, **options)
    if analysis._parts.subjects.complete_in(None, estimand._groups).groups(estimand._groups).count > 2:
        raise DataError("This --estimand compares two groups, and --term makes more. Keep two with --rows.")
    if limits:
        return analysis.bounds(estimand, limit=limits, **asked)
    return analysis.robustness(estimand, margin=margin, **asked)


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
    """Return the curves, or their table for one cause and at some times if those are asked for."""
    if cause is None and times is None:
        return curves
    table = curves.summary(times=times)
    if cause is not None:
        causes = list(table["cause"].unique())
        if (place := place_of(cause, causes)) is None:
            raise DataError(f"--cause is {cause!r}, and the causes are {', '.join(map(str, causes))}.")
        table = table[table["cause"] == causes[place]].reset_index(drop=True)
    return _Incidence(title=curves.title, notes=curves.notes, _curves=curves, _table=table, _cause=cause)


def competing_risks(
    formula: str, data: pd.DataFrame, *, method: str, cause: str | None, times: list[float] | None, **shapes: Any
) -> Result:
    """Run one of the four analyses of competing risks that impute nothing."""
    if method == "cumulative_incidence":
        return _incidence(js.cumulative_incidence(formula, data, **shapes), cause, times)
    if times is not None:
        raise DataError("--times goes with --method cumulative_incidence, and with no other.")
    if method != "gray_test":
        return (js.cox if method == "cox" else js.fine_gray)(formula, data, cause=cause, **shapes)
    if any(option is not None for option in shapes.values()):
        raise DataError("Gray's test takes neither --weights nor --id. Use --method fine_gray.")
    return js.gray_test(formula, data, cause=cause)


def data_table(file: Path, reading: Reading, folder: Path = Path()) -> DataKeys:
    """Return the options as a plan's [data] table, with paths from `folder`."""
    paths = {"file": file, "adsl": reading.adsl}
    relative = {
        key: str(path if path.is_absolute() else Path(os.path.relpath(path, folder)))
        for key, path in paths.items()
        if path
    }
    return DataKeys.model_validate(dataclasses.asdict(reading) | relative)


def run_on_file(
    function: Callable[..., Any],
    file: Path,
    reading: Reading,
    formula: str,
    options: Mapping[str, Any],
    output: tuple[str, Path | None, str],
    references: Sequence[str] = (),
) -> None:
    """Run one function on a file. `output` is the name of its files, their folder, and the form to print."""
    name, out, form = output
    check_formula(formula)
    for key in ("censoring", "presmoother", "analysis"):
        check_terms(options.get(key), f"--{key}")
    if out is not None:
        check_writable(out, [f"{name}.csv", f"{name}.png"])
        if f"{name}.csv" in files_of_report(out):
            raise DataError(f"{out / name}.csv belongs to the report in that folder. Choose another --out.")
    frame = data_table(file, reading).read(Path())
    for setting in references:
        frame = with_reference(frame, setting, formula)
    frame = match_case(frame, [formula, reading.rows, *options.values(), *(options.get("bootstrap_by") or ())])
    result = function(formula, chosen_rows(frame, reading.rows), **options)
    table: pd.DataFrame = flat(result.summary())
    if out is not None:
        draw_to_files()
        files = {f"{name}.csv": as_csv(table)}
        files |= {} if isinstance(result, HypothesisTest) else {f"{name}.png": as_png(result.plot())}
        write_files(out, files)
        typer.echo(f"Saved {' and '.join(files)} in {out}.", err=True)
    if form == "table":
        typer.echo(dataclasses.replace(result, warnings=()))
    else:
        typer.echo(
            as_csv(table).decode() if form == "csv" else table.to_json(orient="records", double_precision=15) + "\n",
            nl=False,
        )
