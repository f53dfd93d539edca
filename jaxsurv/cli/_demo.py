"""`jaxsurv demo`: would the PBC trial's prognostic factors stand if transplant patients had been close to death?"""

import io
import textwrap
from pathlib import Path

import matplotlib
import typer

from jaxsurv.cli._output import check_writable, write_files
from jaxsurv.datasets import pbc
from jaxsurv.results._base import format_table
from jaxsurv.sensitivity._gamma import gamma_sensitivity

_FORMULA = "Surv(time, status == 2) ~ age + log(bili) + albumin"
_FIGURE, _TABLE = "gamma_sensitivity.png", "gamma_sensitivity.csv"


def _say(text: str) -> None:
    typer.echo(textwrap.fill(text, 100) + "\n")


def run_demo(out: Path) -> None:
    """Print the sweep and what it shows, and save its figure and its table in `out`."""
    check_writable(out, [_FIGURE, _TABLE])
    matplotlib.use("agg")
    data = pbc()
    _say(
        f"In the Mayo Clinic trial in primary biliary cirrhosis, {(data['status'] == 1).sum()} of {len(data)} patients "
        "were censored by a liver transplant. They were probably sicker than those who stayed. What if, without it, "
        "their hazard of death would have been exp(gamma) times that of similar patients?"
    )
    sweep = gamma_sensitivity(_FORMULA, data, applies_to="status == 1")
    columns = ["term", "gamma", "estimate", "conf_low", "conf_high", "p_value"]
    for term in sweep.terms:
        rows = sweep.summary(exponentiate=True, term=term)[columns].rename(columns={"estimate": "hazard_ratio"})
        typer.echo(format_table(rows) + "\n")
    _say(f"Model: {_FORMULA}. {' '.join(sweep.notes[:2])}")
    _say(sweep.conclusion())

    picture = io.BytesIO()
    figure = sweep.plot()[0].figure
    figure.suptitle("PBC trial: if transplant patients had exp(γ) times the hazard of death")
    figure.savefig(picture, format="png", dpi=150)
    write_files(out, {_FIGURE: picture.getvalue(), _TABLE: sweep.summary().to_csv(index=False).encode()})
    typer.echo(f"Saved {out / _FIGURE} and {out / _TABLE}.")
