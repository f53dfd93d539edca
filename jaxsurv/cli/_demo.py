"""`jaxsurv demo`: how much of the age gap in the PBC trial would be left, had nobody had a transplant?"""

from importlib import resources
from pathlib import Path

import numpy as np
import typer

from jaxsurv.analysis import analyse
from jaxsurv.cli._output import check_writable, draw_to_files, write_files
from jaxsurv.cli._reports import report, say
from jaxsurv.datasets import pbc, trial
from jaxsurv.estimands import HazardRatio
from jaxsurv.report import FILES
from jaxsurv.results import as_csv, as_png
from jaxsurv.runtime import Sizes, one_shape

_FORMULA = "Surv(time, status == 2) ~ older + log(bili) + albumin"
_MULTIPLES = {"the same (the usual assumption)": 1, "twice": 2, "4 times": 4, "16 times": 16, "death that day": np.inf}
_PLAN, _DATA = "plan.toml", "simulated_trial.csv"
_FIGURE, _TABLE = "gamma_sensitivity.png", "gamma_sensitivity.csv"


def _transplants() -> dict[str, bytes]:
    """Tell the story, and return its picture and its table."""
    data = pbc()
    data["older"] = 1 * (data["age"] >= 50)
    young = data.loc[data["status"] == 1, "older"] == 0
    say(
        "In the Mayo Clinic trial in primary biliary cirrhosis, patients aged 50 or more died sooner than younger "
        f"ones. But {young.size} of the {len(data)} were censored by a liver transplant, and {young.sum()} of those "
        "were under 50. If they were close to death, the young look safer than they were. How much of the age gap "
        "would be left, had nobody had a transplant?"
    )
    # The data give no planned end, so the transplanted are followed as long as anyone was. Others stay as observed.
    analysis, ratio = analyse(_FORMULA, data, where="status == 1", end="max(time)"), HazardRatio("older")
    sweep = analysis.sweep(ratio, applies_to="status == 1", gammas=np.log(list(_MULTIPLES.values())))
    table = sweep.summary(exponentiate=True)
    typer.echo(f"  {'Their hazard without it, against':<36}Hazard ratio of death, older against younger,")
    typer.echo(f"  {'that of like patients who stayed':<36}given bilirubin and albumin (95% interval)")
    for name, row in zip(_MULTIPLES, table.itertuples(), strict=True):
        typer.echo(f"    {name:<36}{row.estimate:.2f}  ({row.conf_low:.2f} to {row.conf_high:.2f})")
    typer.echo()
    usual, extreme = table["estimate"].iloc[[0, -1]]
    say(
        f"So the ratio of {usual:.2f} could fall to {extreme:.2f}, and the data cannot say how far it does. "
        + analysis.robustness(ratio).conclusion(who="transplanted", contrast="age")
    )
    axes = sweep.plot()
    axes.set_title("PBC trial: aged 50 or more against younger,\nif the transplanted were closer to death")
    return {_FIGURE: as_png(axes), _TABLE: as_csv(sweep.summary())}


def run_demo(out: Path) -> None:
    """Work one question on real data, save it in `out`, and write a report there on the simulated trial."""
    check_writable(out, [_FIGURE, _TABLE, _PLAN, _DATA, *FILES])
    draw_to_files()
    with one_shape(Sizes(slots=len(pbc()))):
        write_files(out, _transplants())
    say(f"Saved {out / _FIGURE} and {out / _TABLE}. Next comes a whole report, on a simulated two-arm trial.")

    simulated = trial()
    write_files(out, {_DATA: as_csv(simulated.assign(arm=simulated["arm"].map({0: "Control", 1: "Active"})))})
    plan = resources.files("jaxsurv.report").joinpath("demo.toml").read_bytes()
    report(plan, _PLAN, out, out, {_PLAN: plan}, written=[_FIGURE, _TABLE])
