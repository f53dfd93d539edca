"""Risk-score imputation (Hsu 2006, 2015), and its corrected form."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data._auxiliaries import read_auxiliaries
from jaxsurv.data._options import (
    Columns,
    PerSubject,
    per_subject,
    read_seed,
    read_switch,
    real_number,
    whole_number,
)
from jaxsurv.data._outcome import is_later
from jaxsurv.data._wording import plural
from jaxsurv.errors import keeps_warnings, warn
from jaxsurv.imputation._congeniality import modelled_columns
from jaxsurv.imputation._draws import Draws, require_room
from jaxsurv.imputation._follow_up import read_follow_up, read_imputations
from jaxsurv.imputation._risk_score_group import RiskScoreGroup, shared_rooms
from jaxsurv.imputation._risk_score_report import RiskScoreImputations, WorkingModels
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._risk_score import METHODS, MODELS, Imputed, Method, Model, Rule
from jaxsurv.kernels._risk_sets import cut_at
from jaxsurv.models._bootstrap import Redraws, group_seed
from jaxsurv.results._diagnostics import Diagnostics

_TITLES = {"kmi": "Kaplan-Meier imputation", "rsi": "Risk-set imputation", "corrected": "Corrected imputation"}


@keeps_warnings
def impute_risk_score(
    formula: str,
    data: pd.DataFrame,
    *,
    censoring: str | None = None,
    by: Columns | None = None,
    model: Model = "cox",
    method: Method = "kmi",
    neighbors: int = 10,
    censoring_weight: float = 0.2,
    bootstrap: bool = True,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    seed: int = 0,
    visits: pd.DataFrame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
    administrative: PerSubject | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> RiskScoreImputations:
    """Impute each censored subject from those who were followed longer and resemble them on two risk scores.

    One score is from a working model for the event, and one from a working model for censoring. The estimate is
    consistent if either model is right (Hsu, Taylor and Hu 2015, *Statistics in Medicine* 34:2768).

    Args:
        formula: The working model for the event, such as `"Surv(time, event) ~ age + log(bili)"`.
        data: A row for each subject.
        censoring: The right-hand side of the working model for censoring; by default the formula's own.
        by: Fit and impute within each level of these columns, such as the arm, as within `strata()`.
        model: "cox" or "buckley_james".
        method: "kmi" draws from the donors' Kaplan-Meier curve. "rsi" copies one donor. "corrected" is KMI with each
            donor's time shifted for their difference from the recipient, drawn again while it ends censored.
        neighbors: How many donors to take. All who tie at the last distance are kept.
        censoring_weight: The share of the squared distance that the censoring score has.
        bootstrap: Whether models and donors come from a bootstrap sample. Without it intervals are too narrow.
        visits: A long table of measurements. Both models are then refitted at each censoring time.
        id: The column that joins `visits` to `data`.
        visit_time: The column of `visits` with the time from which each row holds.
        administrative: Censored subjects who do not count as events of the censoring model. Those censored at
            `end` never do.

    The other arguments are those of `impute_gamma`.

    Example:
        >>> import jaxsurv as js
        >>> formula = "Surv(time, status == 2) ~ age + log(bili) + albumin"
        >>> imputations = js.impute_risk_score(formula, js.datasets.pbc(), by="trt")
        >>> imputations.kaplan_meier(by="trt").summary(times=[2000])["estimate"].round(1).tolist()
        [0.7, 0.7]
    """
    one_of("method", method, METHODS)
    one_of("model", model, MODELS)
    rule = Rule(method, model, whole_number("neighbors", neighbors, 1, 2**31 - 2))
    weight = real_number("censoring_weight", censoring_weight, 0, 1, closed=True)
    m, seed, bootstrap = read_imputations(m), read_seed(seed), read_switch("bootstrap", bootstrap)
    auxiliaries = read_auxiliaries(formula, data, censoring, by, visits, id, visit_time)
    sample, groups = auxiliaries.sample, auxiliaries.groups
    sample.require_events()
    if method == "corrected" or model == "buckley_james":
        sample.require_logs()
    follow_up, dropout = read_follow_up(sample, where, end), auxiliaries.dropouts(administrative)
    if end is not None:
        ends = per_subject("end", end, sample.table, follow_up.imputed)
        dropout = dropout & (is_later(ends, sample.time) | (ends == 0))

    imputed = np.flatnonzero(follow_up.imputed)
    require_room(m, imputed.size)
    drawn: Any = Imputed(*(np.empty((m, imputed.size), kind) for kind in (float, bool, float, float)))  # type: ignore[arg-type]
    parts, tally = [RiskScoreGroup(auxiliaries, rows, dropout) for rows in groups.members()], np.zeros(2, int)
    for group, (part, room) in enumerate(zip(parts, shared_rooms(parts), strict=True)):
        if not (wanted := follow_up.imputed[part.rows]).any():
            continue
        if not part.events[0].any():
            warn(f"There are no events in {groups.name(group)}: its failure score is 0, and nobody in it can fail.")
        run = group_seed(seed, group), m, chunk_size, "Imputing" if progress else None
        until = np.where(wanted, follow_up.end[part.rows], 0.0)
        found, counts = part.impute(until, rule, weight, bootstrap, room, run)
        for whole, values in zip(drawn, found, strict=True):
            whole[:, np.searchsorted(imputed, part.rows[wanted])] = values
        tally += counts.sum(axis=0)

    time, event = cut_at(follow_up.end[imputed], np.maximum(drawn.time, sample.time[imputed]), drawn.event)
    working, lacking = WorkingModels(groups, parts, model), drawn.donors == 0
    donors = {
        "time": sample.time[imputed],
        "donors": drawn.donors.mean(axis=0),
        "distance": drawn.radius.sum(axis=0) / np.where(lacking.all(axis=0), np.nan, (~lacking).sum(axis=0)),
        "share_without_donors": lacking.mean(axis=0),
    }
    entries = {
        "bounded_fits": int(tally[0]),
        "scores_without_variance": int(tally[1]),
        "draws_without_donors": int(lacking.sum()),
        "thin_donor_sets": int((~lacking & (drawn.donors < rule.neighbors)).sum()),
        "draws_left_censored": int((~event & is_later(follow_up.end[imputed], time)).sum()),
        **auxiliaries.visits.counts,
        "working_models": working.coefficients,
        "scores": working.agreement,
        "donors": pd.DataFrame(donors, index=sample.table.frame.index[imputed]),
    }
    stranded = int(lacking.all(axis=0).sum())
    return RiskScoreImputations(
        title=(
            f"{_TITLES[method]} from {plural(rule.neighbors, 'neighbour')} on {model.title().replace('_', '-')} risk "
            f"scores{auxiliaries.describe()}{'' if bootstrap else ', without the bootstrap'}"
        ),
        notes=(f"Nobody was followed longer than {plural(stranded, 'subject')}, left as censored.",) * bool(stranded),
        diagnostics=Diagnostics(Redraws().entries() | entries),
        _sample=sample,
        _rows=imputed,
        _draws=Draws.of(time, event, observed_times=method != "corrected"),
        _modelled=modelled_columns(auxiliaries.rights, auxiliaries.by, sample.table),
        _progress=progress,
        _frame=auxiliaries.given,
        _working=working,
    )
