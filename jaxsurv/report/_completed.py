"""The completed data sets, as files with ADaM's names."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsurv.data import columns_read
from jaxsurv.engines.imputation import Imputations
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.files import VARIABLE_LABELS, as_transport
from jaxsurv.report._comparisons import Comparison, Findings
from jaxsurv.report._conclusion import contrast
from jaxsurv.report._trial import Trial
from jaxsurv.results import as_csv

_AN_ID = re.compile(r"(u?subj(ect)?|patient|pat|pt|participant)?_?id|subject|patient|participant", re.IGNORECASE)
_MOST_CLUSTERED = 200
"""With clusters a plan draws more than this for the sake of its bootstrap, which the files do not hold."""
_ADAM_LABELS = {
    "STUDYID": "Study Identifier",
    "USUBJID": "Unique Subject Identifier",
    "PARAMCD": "Parameter Code",
    "PARAM": "Parameter",
    "AVALU": "Analysis Value Unit",
}
_OWN_LABELS = {
    "IMPNUM": "Imputation Number",
    "AVAL": "Analysis Value",
    "CNSR": "Censor",
    "DTYPE": "Derivation Type",
    "MIENDPT": "Endpoint",
    "MICOMP": "Comparison",
    "MISUBGRP": "Subgroup",
    "MIANALYS": "Analysis",
}


def _stacked(trial: Trial, completed: Outcomes | Imputations, labels: dict[str, str]) -> pd.DataFrame:
    """Return the completed data sets as one table, under ADaM's names.

    If the data have no USUBJID, it is their own identifier, or else the row's number in the file.
    """
    time, event = (completed.time, completed.event) if isinstance(completed, Imputations) else completed
    frame, sample, model = trial.frame, trial.sample, trial.plan.model
    if model.cluster is not None:
        time, event = time[:_MOST_CLUSTERED], event[:_MOST_CLUSTERED]
    texts = [*sample.right.strata, sample.outcome.start, model.weights, model.cluster]
    read = [name for text in texts if text for name in columns_read(text, sample.table)]
    ids = [*filter(None, [model.id]), *(name for name in frame.columns if _AN_ID.fullmatch(str(name)))]
    names = ["STUDYID", "USUBJID", *ids, "PARAMCD", "PARAM", *sample.right.columns(sample.table), *read, "AVALU"]
    given = frame[[name for name in dict.fromkeys(names) if name in frame]]
    if "USUBJID" not in given:
        given = given.assign(USUBJID=frame[ids[0]] if ids else frame.index)
    stacked = given.iloc[np.tile(np.arange(len(frame)), len(time))].reset_index(drop=True)
    changed = (time != sample.time) | (event != sample.event) | sample.in_interval
    if isinstance(completed, Imputations) and (filled := [*trial.gaps, *(["imputed_cause"] if trial.cause else [])]):
        stacked[filled] = pd.concat([completed.dataset(j)[filled] for j in range(len(time))], ignore_index=True)
        changed |= trial.unknown | frame[trial.gaps].isna().any(axis=1).to_numpy()
    return stacked.assign(
        IMPNUM=np.repeat(np.arange(1, len(time) + 1), len(frame)),
        AVAL=time.ravel(),
        CNSR=1 - event.ravel().astype(int),
        DTYPE=np.where(changed.ravel(), "IMPUTED", ""),
        **labels,
    )


def _as_file(table: pd.DataFrame, form: str, described: Mapping[str, str]) -> bytes:
    """Return a table as a CSV or a transport file.

    A duration is written in days, as AVAL is, so that another program can fit (entry, AVAL].
    """
    days = {name: table[name] / pd.Timedelta(days=1) for name in table.select_dtypes("timedelta")}
    table = table.assign(**days)
    if form == "csv":
        return as_csv(table)
    try:
        return as_transport(table, "ADTTEMI", {**_ADAM_LABELS, **described, **_OWN_LABELS})
    except DataError as error:
        raise DataError(f'{error} Use output.completed = "csv".') from None


def completed_files(
    comparison: Comparison, trial: Trial, findings: Findings, form: str, suffix: str
) -> dict[str, bytes]:
    """Return a file for each analysis that has completed data, by its name."""
    files = {}
    labels = {"MIENDPT": comparison.endpoint, "MICOMP": contrast(trial), "MISUBGRP": comparison.subgroup}
    with findings.warnings.step("The completed data sets"):
        for key, complete in findings.completed.items():
            try:
                table = _stacked(trial, complete(), labels | {"MIANALYS": key})
                files[f"completed-{key}{suffix}.{form}"] = _as_file(
                    table, form, trial.frame.attrs.get(VARIABLE_LABELS, {})
                )
            except DataError as error:
                warn(f"Those of {key} are not written. {error}")
    return files
