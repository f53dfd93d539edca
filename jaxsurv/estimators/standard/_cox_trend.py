"""The score test of proportional hazards (Grambsch and Therneau 1994), as in R's `cox.zph`."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.arrays import Floats
from jaxsurv.data import assign_slots
from jaxsurv.errors import DataError, one_of
from jaxsurv.estimators.standard._batches import DataSets
from jaxsurv.estimators.standard._cox_state import CoxState
from jaxsurv.estimators.standard._kaplan_meier import product_limits

Transform = Literal["km", "rank", "identity", "log"]


def _transformed_times(state: CoxState, transform: Transform) -> Floats:
    """The function of time along which a trend is sought, at each row's event."""
    sample = state.sample
    if transform == "identity":
        return sample.time / max(sample.time.max(), 1e-300)
    if transform == "log":
        sample.table.refuse(sample.event & (sample.time == 0), "An event is at time 0", "Use another transform.")
        return np.log(np.where(sample.event, sample.time, 1.0))
    if transform == "rank":
        everyone = assign_slots(sample.time, np.ones_like(sample.event), np.zeros(len(sample), np.int32))
        place = np.asarray(everyone.risk.exit)[0, : len(sample)]
        tied = np.bincount(place, state.counts)
        return (np.cumsum(tied) - (tied - 1) / 2)[place] / tied.sum()
    risk = DataSets(sample).slots(sample.time, sample.event, np.zeros(len(sample), np.int32)).risk
    survival = np.asarray(product_limits(risk, state.padded_counts[None]).survival)
    return 1 - np.append(1.0, survival)[risk.exit[0, : len(sample)]]


def trend_tests(state: CoxState, transform: Transform) -> tuple[pd.DataFrame, Floats]:
    """A test for each term of the formula, and one for all of them; and each row's Schoenfeld residuals."""
    one_of("transform", transform, ("km", "rank", "identity", "log"))
    event = state.sample.event
    trend = _transformed_times(state, transform)[event]
    trend -= trend.mean()
    by_slot = np.zeros(state.slots.time.size)
    by_slot[np.asarray(state.slots.risk.exit)[: event.size][event]] = trend
    schoenfeld, (_, cross, square) = state.along_trend(by_slot)
    score = (state.weights[event] * trend) @ schoenfeld[: event.size][event]
    variance = square - cross @ state.covariance @ cross
    rows = []
    blocks = [*state.design.covariates.terms.items(), ("GLOBAL", tuple(range(score.size)))]
    for term, places in blocks:
        block = variance[np.ix_(places, places)]
        if np.linalg.eigvalsh(block)[0] <= 1e-10 * np.abs(square).max():
            raise DataError(f"There are too few event times to test for a trend in {term}.")
        statistic = state.unit * score[list(places)] @ np.linalg.solve(block, score[list(places)])
        rows.append({"statistic": statistic, "df": len(places), "p_value": special.chdtrc(len(places), statistic)})
    return pd.DataFrame(rows, index=pd.Index([term for term, _ in blocks], name="term")), schoenfeld
