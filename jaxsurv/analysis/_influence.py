"""Whose unknown fate an analytic estimate turns on."""

import numpy as np
import pandas as pd

from jaxsurv.core import Fates, FrameSubjects


def ranked_dropouts(subjects: FrameSubjects, fates: Fates, place: int) -> pd.DataFrame:
    """All of them, from the one whose fate adds most to the doubt about one term. Any id comes first."""
    sample, follow_up = subjects.sample, subjects.follow_up
    chance, variance, if_staying = fates.chance, fates.variance[:, place], fates.if_staying[:, place]
    with np.errstate(divide="ignore", invalid="ignore"):
        if_event = np.where(chance > 1e-9, -if_staying * (1 - chance) / chance, np.nan)
    columns = {name: sample.table.frame[name].array for name in sample.table.id_columns()[:1]} | {
        "left_at": sample.time,
        "end": follow_up.end,
        "chance_of_event": chance,
        "if_event": if_event,
        "if_no_event": if_staying,
        "uncertainty": np.sqrt(variance),
        "share": variance / (variance.sum() or 1.0),
        "influence": fates.influence[:, place],
    }
    table = pd.DataFrame(columns, index=sample.table.frame.index)
    return table[follow_up.imputed].sort_values("uncertainty", ascending=False, kind="stable")
