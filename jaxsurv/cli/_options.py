"""Options that several commands share."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxsurv.errors import DataError

_LISTS = ("--limits", "--gammas", "--times", "--hazard-ratios", "--probabilities")
_NUMBERS = re.compile(r"[-+]?(\d|\.\d|inf)[-+\d.e,:inf]*", re.IGNORECASE)
_VARIANCE = "Rubin's, or the estimate's spread over repeated trials."

File = Annotated[
    Path,
    typer.Argument(
        help="A csv, tsv, xlsx, parquet, xpt, sas7bdat, dta, sav, zsav or rds file, or CDISC Dataset-JSON (json, "
        "ndjson or dsjc)."
    ),
]
Formula = Annotated[str, typer.Option(help='Such as "Surv(time, event) ~ arm + age".')]
AppliesTo = Annotated[str, typer.Option(help="Who takes the shift, such as \"(reason == 'withdrew') & (arm == 1)\".")]
Reference = Annotated[
    list[str] | None, typer.Option(help="A factor's reference level, as Placebo or arm=Placebo; by default its first.")
]
Where = Annotated[
    str | None,
    typer.Option(
        "--where", "--dropouts", help="Which censored subjects to impute; by default all who left before --end."
    ),
]
End = Annotated[
    str | None,
    typer.Option(help="The planned end of follow-up: a column, an expression such as max(time), or a number."),
]
Imputations = Annotated[int, typer.Option("--imputations", "--m", "-m", help="How many imputations.")]
Tail = Annotated[
    Literal["followed", "zero", "constant"],
    typer.Option(
        help="The hazard after the last event: one that lasts while like subjects are followed, zero, or one that is "
        "constant for ever."
    ),
]
Proportional = Annotated[
    bool,
    typer.Option("--proportional", help="Give the groups that are compared one baseline hazard, and not one each."),
]
Missing = Annotated[Literal["refuse", "drop"], typer.Option(help="What becomes of rows that lack a value.")]
Engine = Annotated[
    Literal["imputation", "analytic", "bayesian"],
    typer.Option(help="Impute; take the expectation over all imputations, with no seed; or sample a posterior."),
]
Weights = Annotated[str | None, typer.Option(help="Sampling or propensity weights: a column or an expression.")]
Id = Annotated[str | None, typer.Option(help="The column that names the subject of each (start, stop] row.")]
Cause = Annotated[str | None, typer.Option(help="With Competing(), the cause that is compared.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Out = Annotated[Path | None, typer.Option(help="A folder in which to save the table and its figure.")]
Format = Annotated[Literal["table", "csv", "json"], typer.Option("--format", help="Of the standard output.")]


def _reading(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Reading the file")


@dataclasses.dataclass(frozen=True)
class Reading:
    """The keys of a plan's [data] table, as options."""

    adsl: Annotated[Path | None, _reading("ADaM's subject-level file, joined on USUBJID.")] = None
    paramcd: Annotated[str | None, _reading("ADaM's endpoint. A draft takes all by default.")] = None
    parqual: Annotated[str | None, _reading("The endpoint's qualifier in PARQUAL, such as its assessor.")] = None
    population: Annotated[str | None, _reading("ADaM's population flag, such as ITTFL.")] = None
    record_flag: Annotated[str | None, _reading("ADaM's record flag, such as ANL01FL; or none, to keep all.")] = None
    records: Annotated[str | None, _reading("Any other condition that chooses among a subject's ADaM records.")] = None
    cutoff: Annotated[
        str | None, _reading("ADaM's cut-off date, as 2024-03-31, or its column. It makes the column `end`.")
    ] = None
    rows: Annotated[str | None, _reading("Keep only the rows for which this expression is true.")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook, or the data set of an xpt or rds file.")] = None
    delimiter: Annotated[str | None, _reading("One character, or 'tab'.")] = None
    decimal: Annotated[Literal[".", ","] | None, _reading("The decimal mark.")] = None
    date_format: Annotated[str | None, _reading("dmy, mdy, or a format such as %d/%m/%y.")] = None
    encoding: Annotated[str | None, _reading("Such as cp1250.")] = None
    header_row: Annotated[int | None, _reading("The line of the columns' names, from 1.")] = None


def _choice(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="In place of a guess")


@dataclasses.dataclass(frozen=True)
class DraftChoices:
    """What a drafted plan would otherwise guess."""

    time: Annotated[str | None, _choice("The column of times.")] = None
    event: Annotated[str | None, _choice('The event, as a 0/1 column or as in "status == 2".')] = None
    arm: Annotated[str | None, _choice("The column of the arms.")] = None
    reference: Annotated[str | None, _choice("The control arm.")] = None
    treatment: Annotated[str | None, _choice("The arm whose effect is reported.")] = None
    dropouts: Annotated[str | None, _choice("Which of the censored dropped out, as an expression.")] = None
    reason: Annotated[str | None, _choice("The column of reasons for censoring.")] = None
    end: Annotated[str | None, _choice("The planned end of follow-up: a column, an expression or a number.")] = None
    proportional: Annotated[
        bool, typer.Option("--proportional", help="Give the arms one baseline hazard, and not one each.")
    ] = False
    missing: Annotated[
        Literal["drop", "impute"] | None,
        typer.Option(help="For subjects who lack a value; by default they are refused."),
    ] = None
    unit: Annotated[str | None, _choice("The unit of the times, such as months, for the report's titles.")] = None
    engine: Engine = "imputation"
    variance: Annotated[Literal["rubin", "sampling"] | None, typer.Option(help=f"{_VARIANCE} By default Rubin's.")] = (
        None
    )


@dataclasses.dataclass(frozen=True)
class Completing:
    """The options of `js.analyse` and of its default assumption, with which a γ analysis completes follow-up."""

    where: Where = None
    end: End = None
    event_by: Annotated[
        str | None, typer.Option(help="A time by which the event is known to have happened, such as a later death.")
    ] = None
    ties: Annotated[Literal["efron", "breslow"], typer.Option(help="The Cox model's rule for tied times.")] = "efron"
    tail: Tail = "followed"
    proportional: Proportional = False
    engine: Engine = "imputation"
    variance: Annotated[
        Literal["rubin", "sampling"] | None,
        typer.Option(help=f"{_VARIANCE} By default Rubin's, except with --cluster."),
    ] = None
    bootstrap_by: Annotated[
        list[str] | None, typer.Option(help="A column within whose levels to resample. Repeat it for more.")
    ] = None
    m: Imputations = 200
    seed: Seed = 0


def _shape(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Competing risks, weights, clusters and missing covariates")


@dataclasses.dataclass(frozen=True)
class Shapes:
    """What a γ analysis takes beyond one complete row a subject."""

    weights: Annotated[str | None, _shape("Sampling or propensity weights: a column or an expression.")] = None
    id: Annotated[str | None, _shape("The column that names the subject of each (start, stop] row.")] = None
    cluster: Annotated[str | None, _shape("The column of the units that were randomised, such as sites.")] = None
    missing: Annotated[Literal["refuse", "drop", "impute"], _shape("What becomes of rows that lack a value.")] = (
        "refuse"
    )
    cause: Annotated[str | None, _shape("With Competing(), the cause that is compared.")] = None
    shifted_cause: Annotated[
        list[str] | None, _shape("A cause whose hazard gamma shifts; by default every cause. Repeat it for more.")
    ] = None
    shifted_unknown: Annotated[
        str | None, _shape("In place of a hazard, shift the log odds that an unknown cause is this one.")
    ] = None


def _expanding(name: str, group: type) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the fields of a dataclass as options, in place of its parameter of this name."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature, extra = inspect.signature(command), inspect.signature(group).parameters

        @functools.wraps(command)
        def wrapper(**options: Any) -> None:
            command(**{name: group(**{field: options.pop(field) for field in extra})}, **options)

        every = [parameter for parameter in (*signature.parameters.values(), *extra.values()) if parameter.name != name]
        keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in every]
        wrapper.__signature__ = signature.replace(parameters=keywords)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
        return wrapper

    return decorate


reads_a_file, drafts_a_plan = _expanding("reading", Reading), _expanding("choices", DraftChoices)
completes_follow_up, takes_shapes = _expanding("completing", Completing), _expanding("shapes", Shapes)


def join_lists(arguments: Sequence[str]) -> list[str]:
    """Turn `--times 1 2 3` into `"--times=1 2 3"`, since an option takes one value."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1].partition("=")[0] in _LISTS and _NUMBERS.fullmatch(argument):
            joined[-1] += f"{' ' if '=' in joined[-1] else '='}{argument}"
        else:
            joined.append(argument)
    return joined


def numbers(name: str, texts: Sequence[str]) -> list[float]:
    """Read an option's numbers, among which first:last or first:last:step is a range with both its ends."""
    values: list[float] = []
    for text in texts:
        if re.search(r"\d,\d", text) and re.search(r"[^,\s]\s+[^,\s]|,0\d", text):
            raise DataError(
                f"--{name} has {text!r}, where a comma may be part of a number. Write numbers as in 0.5 1000."
            )
    for word in " ".join(texts).replace(",", " ").split():
        try:
            first, *rest = map(float, word.split(":"))
            last, step = (*rest, 1.0)[:2] if rest else (first, 1.0)
            count = int((last - first) / step + 1e-9) + 1 if rest else 1
        except (ValueError, ArithmeticError):
            count = 0
        if not 1 <= count <= 100_000 or word.count(":") > 2:
            raise DataError(f"--{name} has {word!r}. Give numbers, as in 0 1 2.5, or a range, as in -3:3:0.5.")
        values += [round(first + k * step, 12) for k in range(count)]
    return values
