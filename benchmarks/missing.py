"""Missing covariates on PBC's 418 patients, from the frame to the pooled Cox model, beside R's smcfcs."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

M = 100
FORMULA = "Surv(time, died) ~ age + log_bili + albumin + log_chol + log_copper + hepato + C(stage)"


def patients() -> pd.DataFrame:
    """With two continuous covariates, a binary one and a categorical one that have gaps. Stages 1 and 2 are merged."""
    export = ["Rscript", "-e", "write.csv(survival::pbc, row.names = FALSE)"]  # ours has only the 312 of the trial
    pbc = pd.read_csv(io.BytesIO(subprocess.run(export, capture_output=True, check=True).stdout))
    logs = {f"log_{name}": np.log(pbc[name]) for name in ("bili", "chol", "copper")}
    kept = pbc[["time", "age", "albumin", "hepato"]]
    return kept.assign(died=1 * (pbc["status"] == 2), stage=pbc["stage"].clip(lower=2), **logs)


def main() -> None:
    if shutil.which("Rscript") is None:
        print("\nMissing covariates: R is not installed, and its survival package has the data.")
        return
    data = patients()

    def ours() -> pd.DataFrame:
        analysis = js.analyse(FORMULA, data, where=False, missing="impute", m=M, progress=False)
        return analysis.estimate(js.estimands.HazardRatio(None)).summary()

    print(f"\nMissing covariates: PBC, {M} imputations", flush=True)
    first, warm = timing.warm(ours, 5)
    timing.row("jaxsurv, warm", warm, timing.compiling(first, warm))
    if peer := timing.run_r("missing.R", pbc=data, size=pd.DataFrame({"m": [M]})):
        timing.row("R smcfcs", peer["smcfcs"])
        timing.ratio("  warm, against smcfcs", peer["smcfcs"], warm)
        timing.ratio("  with compiling, against smcfcs", peer["smcfcs"], first)
        table = ours()[["estimate", "std_error", "mc_error"]]
        theirs = {f"R {name}": [peer[f"{name}{place}"] for place in range(len(table))] for name in table}
        table = table.assign(**theirs)
        gap = (table["estimate"] - table["R estimate"]) / np.hypot(table["mc_error"], table["R mc_error"])
        print(table.assign(gap_in_mc_errors=gap).to_string(float_format="{:.5g}".format))
