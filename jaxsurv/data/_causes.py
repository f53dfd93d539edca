"""Competing risks: which values of a column mean censored, which an unknown cause, and which the causes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv.arrays import Codes, Flags
from jaxsurv.data._expressions import evaluate
from jaxsurv.data._formula import Outcome
from jaxsurv.data._operators import find_label
from jaxsurv.data._spelling import other_spellings
from jaxsurv.data._table import Table, tidy
from jaxsurv.data._values import as_column, as_factor
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError

MOST_CAUSES = 50


def _plain(label: object) -> object:
    """Python's own type, and a whole number as an int, since a gap in a column turns its codes into floats."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def place_of(value: object, labels: Sequence[object]) -> int | None:
    """Where a code stands among the labels. A command gives numbers as text, so 1 and '1' are alike."""
    if not pd.api.types.is_scalar(value) or pd.isna(value):  # type: ignore[call-overload]
        return None
    return find_label(value, labels)


def _refuse_other_spellings(outcome: Outcome, statuses: Sequence[tuple[object, int]]) -> None:
    """A label that is typed in two ways must not give a cause of its own."""
    causes = [label for label, number in statuses if number == 1]
    for label, number in sorted(statuses, key=lambda pair: pair[1] == 1):
        if isinstance(label, str) and (strays := other_spellings(label, causes, slips=number != 1)):
            option = "censored" if number == 0 else "unknown"
            remedy = "" if number == 1 else f", or list every spelling: {option}={[label, *strays]}"
            raise DataError(
                f"{outcome.event} has {listing(map(repr, strays))} beside {label!r}, and would count another spelling "
                f"as a cause of its own. Correct the data{remedy}. If they do differ, give them names less alike."
            )


def read_causes(outcome: Outcome, table: Table) -> tuple[Codes, tuple[object, ...], Flags]:
    """Each row's status, the labels of the causes, and where the column is missing."""
    text, value = outcome.event, evaluate(outcome.event, table)
    if text.upper() == "CNSR":
        raise DataError(f"In ADaM's {text}, 0 is the event and the rest are censored. Make a column of the causes.")
    if value.kind == "date":
        raise DataError(f"The cause {text} holds dates. The order is Competing(time, cause).")
    declared = as_factor(tidy(as_column(value, text)))
    column = declared.cat.remove_unused_categories()
    labels = [_plain(label) for label in column.cat.categories]
    if not labels:
        raise DataError(f"The cause {text} is missing in every row. Fill it.")
    if len(labels) > MOST_CAUSES:
        raise DataError(
            f"The cause {text} has {len(labels):,} values, and the limit is {MOST_CAUSES}. "
            "The order is Competing(time, cause); if that is right, merge the rare causes."
        )
    status, unobserved = np.ones(len(labels), np.int32), list[tuple[object, int]]()
    for option, codes, number, remedy in (
        ("censored", outcome.censored, 0, "or write censored=None if nobody is censored"),
        ("unknown", outcome.unknown, -1, "or leave it out if every cause is known"),
    ):
        for code in codes:
            if (level := place_of(code, list(declared.cat.categories))) is None:
                raise DataError(
                    f"{option}={code!r} is not in the column {text}. It has {listing(map(repr, labels), 12)}. "
                    f"Give the code that means {option}, {remedy}."
                )
            if (name := declared.cat.categories[level]) not in column.cat.categories:
                unobserved.append((name, number))
                continue
            place = column.cat.categories.get_loc(name)
            if status[place] not in (1, number):
                raise DataError(f"In Competing(), {code!r} is both censored and unknown. Keep it in one.")
            status[place] = number
    _refuse_other_spellings(outcome, [*zip(labels, status.tolist(), strict=True), *unobserved])
    causes = np.flatnonzero(status == 1)
    status[causes] = 1 + np.arange(causes.size)
    row_codes = column.cat.codes.to_numpy()
    missing = row_codes < 0
    return np.where(missing, 0, status[row_codes]).astype(np.int32), tuple(labels[place] for place in causes), missing


def occurring(status: Codes, causes: tuple[object, ...]) -> tuple[Codes, tuple[object, ...]]:
    """Number the causes again, without those that no row has."""
    occurs = np.bincount(np.maximum(status, 0), minlength=len(causes) + 1)[1:] > 0
    numbers = np.concatenate([[0], np.cumsum(occurs), [-1]]).astype(np.int32)
    return numbers[status], tuple(label for label, kept in zip(causes, occurs, strict=True) if kept)
