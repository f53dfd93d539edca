"""The completed data sets, as files with ADaM's names."""

import re
import tempfile
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv.data import columns_read
from jaxsurv.errors import DataError, warn
from jaxsurv.imputation import Imputations
from jaxsurv.models import Outcomes
from jaxsurv.report._conclusion import contrast
from jaxsurv.report._findings import Findings
from jaxsurv.report._letter import Comparison
from jaxsurv.report._trial import Trial
from jaxsurv.results import as_csv

_AN_ID = re.compile(r"(u?subj(ect)?|patient|pat|pt|participant)?_?id|subject|patient|participant", re.IGNORECASE)


def _stacked(trial: Trial, found: Outcomes | Imputations, labels: dict[str, str]) -> pd.DataFrame:
    """If the data have no USUBJID, it is their own identifier; or else the row's number in the file."""
    time, event = (found.time, found.event) if isinstance(found, Imputations) else found
    frame, sample, model = trial.frame, trial.sample, trial.plan.model
    texts = [*sample.right.strata, sample.outcome.start, model.weights]
    read = [name for text in texts if text for name in columns_read(text, sample.table)]
    ids = [*filter(None, [model.id]), *(name for name in frame.columns if _AN_ID.fullmatch(str(name)))]
    names = ["STUDYID", "USUBJID", *ids, "PARAMCD", "PARAM", *sample.right.columns(sample.table), *read, "AVALU"]
    given = frame[[name for name in dict.fromkeys(names) if name in frame]]
    if "USUBJID" not in given:
        given = given.assign(USUBJID=frame[ids[0]] if ids else frame.index)
    stacked = given.iloc[np.tile(np.arange(len(frame)), len(time))].reset_index(drop=True)
    changed = (time != sample.time) | (event != sample.event)
    if isinstance(found, Imputations) and (filled := [*trial.gaps, *["imputed_cause"] * bool(trial.cause)]):
        stacked[filled] = pd.concat([found.dataset(j)[filled] for j in range(found.m)], ignore_index=True)
        changed |= trial.unknown | frame[trial.gaps].isna().any(axis=1).to_numpy()
    return stacked.assign(
        IMPNUM=np.repeat(np.arange(1, len(time) + 1), len(frame)),
        AVAL=time.ravel(),
        CNSR=1 - event.ravel().astype(int),
        DTYPE=np.where(changed.ravel(), "IMPUTED", ""),
        **labels,
    )


def _as_xpt(table: pd.DataFrame) -> bytes:
    import pyreadstat

    factors = table.select_dtypes("category")
    table = table.assign(**{name: np.asarray(table[name].tolist()) for name in factors})
    version: Literal[5, 8] = 5 if max(map(len, table.columns)) <= 8 else 8
    with tempfile.TemporaryDirectory() as folder:
        try:
            pyreadstat.write_xport(
                table, str(path := Path(folder, "a.xpt")), table_name="ADTTEMI", file_format_version=version
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError):
            raise DataError(
                'A column has a name or values that SAS cannot hold. Use output.completed = "csv".'
            ) from None
        return path.read_bytes()


def completed_files(
    comparison: Comparison, trial: Trial, findings: Findings, form: str, suffix: str
) -> dict[str, bytes]:
    """One for each analysis that has completed data."""
    files = {}
    labels = {"MIENDPT": comparison.endpoint, "MICOMP": contrast(trial), "MISUBGRP": comparison.subgroup}
    with findings.warnings.step("The completed data sets"):
        for key, complete in findings.completed.items():
            try:
                table = _stacked(trial, complete(), labels | {"MIANALYS": key})
                files[f"completed-{key}{suffix}.{form}"] = as_csv(table) if form == "csv" else _as_xpt(table)
            except DataError as error:
                warn(f"Those of {key} are not written. {error}")
    return files
