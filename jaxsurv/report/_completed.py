"""The completed data sets, as files with ADaM's names."""

import tempfile
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv.data import columns_read
from jaxsurv.errors import DataError, warn
from jaxsurv.models import Outcomes
from jaxsurv.report._findings import Findings
from jaxsurv.report._trial import Trial
from jaxsurv.results import as_csv


def _stacked(trial: Trial, outcomes: Outcomes) -> pd.DataFrame:
    """USUBJID is the row's number in the file, if the data have no such column."""
    (time, event), frame, sample = outcomes, trial.frame, trial.sample
    read = [name for text in sample.right.strata for name in columns_read(text, sample.table)]
    names = ["STUDYID", "USUBJID", "PARAMCD", "PARAM", *sample.right.columns(sample.table), *read, "AVALU"]
    given = frame[[name for name in dict.fromkeys(names) if name in frame]]
    given = given if "USUBJID" in given else given.assign(USUBJID=frame.index)
    stacked = given.iloc[np.tile(np.arange(len(frame)), len(time))].reset_index(drop=True)
    changed = (time != sample.time) | (event != sample.event)
    return stacked.assign(
        IMPNUM=np.repeat(np.arange(1, len(time) + 1), len(frame)),
        AVAL=time.ravel(),
        CNSR=1 - event.ravel().astype(int),
        DTYPE=np.where(changed.ravel(), "IMPUTED", ""),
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


def completed_files(trial: Trial, findings: Findings, form: str, suffix: str) -> dict[str, bytes]:
    """One for each analysis that has completed data."""
    files = {}
    with findings.warnings.step("The completed data sets"):
        for key, complete in findings.completed.items():
            try:
                table = _stacked(trial, complete())
                files[f"completed-{key}{suffix}.{form}"] = as_csv(table) if form == "csv" else _as_xpt(table)
            except DataError as error:
                warn(f"Those of {key} are not written. {error}")
    return files
