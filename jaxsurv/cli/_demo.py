"""`jaxsurv demo`: would the PBC trial's prognostic factors stand if transplant patients had been close to death?"""

from importlib import resources
from pathlib import Path

import typer

from jaxsurv.cli._output import check_writable, draw_to_files, write_files
from jaxsurv.cli._reports import report, say
from jaxsurv.datasets import pbc, trial
from jaxsurv.report._run import FILES
from jaxsurv.results._base import format_table
from jaxsurv.results._export import as_csv, as_png
from jaxsurv.sensitivity._gamma_sensitivity import gamma_sensitivity

_FORMULA = "Surv(time, status == 2) ~ age + log(bili) + albumin"
_PLAN, _DATA = "plan.toml", "simulated_trial.csv"
_FIGURE, _TABLE = "gamma_sensitivity.png", "gamma_sensitivity.csv"


def run_demo(out: Path) -> None:
    """Print the sweep and what it shows, save it in `out`, and write a report there on the simulated trial."""
    check_writable(out, [_FIGURE, _TABLE, _PLAN, _DATA, *FILES])
    draw_to_files()
    data = pbc()
    say(
        f"In the Mayo Clinic trial in primary biliary cirrhosis, {(data['status'] == 1).sum()} of {len(data)} patients "
        "were censored by a liver transplant. They were probably sicker than those who stayed. What if, without it, "
        "their hazard of death would have been exp(gamma) times that of similar patients?"
    )
    sweep = gamma_sensitivity(_FORMULA, data, applies_to="status == 1")
    columns = ["term", "gamma", "estimate", "conf_low", "conf_high", "p_value"]
    for term in sweep.terms:
        rows = sweep.summary(exponentiate=True, term=term)[columns].rename(columns={"estimate": "hazard_ratio"})
        typer.echo(format_table(rows) + "\n")
    say(f"Model: {_FORMULA}. {' '.join(sweep.notes[:2])}")
    say(sweep.conclusion())

    axes = sweep.plot()
    axes[0].figure.suptitle("PBC trial: if transplant patients had exp(γ) times the hazard of death")
    write_files(out, {_FIGURE: as_png(axes), _TABLE: as_csv(sweep.summary())})
    say(f"Saved {out / _FIGURE} and {out / _TABLE}. Next comes a whole report, on a simulated two-arm trial.")

    simulated = trial()
    write_files(out, {_DATA: as_csv(simulated.assign(arm=simulated["arm"].map({0: "Control", 1: "Active"})))})
    plan = resources.files("jaxsurv.report").joinpath("demo.toml").read_bytes()
    report(plan, _PLAN, out, out, {_PLAN: plan}, own=[_FIGURE, _TABLE])
