"""The functions that make factors. Each keeps the levels that it finds in `_state`, for new rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts
from numpy.typing import NDArray

from jaxsurv.data._labels import as_levels, has_labels
from jaxsurv.data._operators import find_label
from jaxsurv.data._values import Problem, Value, as_column, as_factor, as_value, constant, whole_numbers
from jaxsurv.data._wording import listing, show, suggestion
from jaxsurv.errors import DataError, warn

State = dict[str, Any]
CONTRASTS: dict[str, Callable[..., object]] = {
    name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")
} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "poly", "helmert", "diff", "SAS", "custom")
}
MOST_LEVELS = 1000
YES, NO = constant(True), constant(False)


def switch(value: Value) -> bool:
    """A setting that is TRUE or FALSE."""
    if value.varies or value.whole is None or value.plain() not in (0, 1):
        raise Problem(f"{value.name} must be TRUE or FALSE.")
    return bool(value.data)


def count(value: Value, least: int, most: int = MOST_LEVELS) -> int:
    """A setting that is a whole number."""
    if value.varies or value.kind != "number" or not least <= value.data <= most or value.data % 1:
        raise Problem(f"{value.name} must be a whole number from {least} to {most:,}.")
    return int(value.data)


def numbers(value: Value) -> list[float]:
    """A setting that is one number or several."""
    found = [float(item.numbers()) for item in value.items()]
    if not found or np.isnan(found).any():
        raise Problem(f"{value.name} must be one or more numbers, none of them missing.")
    return found


def recoded(column: pd.Series, dtype: pd.CategoricalDtype, name: str) -> pd.Series:
    """New rows on the levels that were fitted."""
    found = as_factor(column).cat.remove_unused_categories()
    places = pd.Index(list(dtype.categories), dtype=object).get_indexer(found.cat.categories.astype(object))
    if has_labels(dtype.categories):  # New rows may give the codes.
        named = (find_label(level, list(dtype.categories)) for level in found.cat.categories)
        places = np.array([-1 if place is None else place for place in named], int)
    if (places < 0).any():
        unseen = listing(found.cat.categories[places < 0])
        raise DataError(f"{name} = {unseen} was not seen in fitting. Its levels: {listing(dtype.categories)}.")
    return pd.Series(pd.Categorical.from_codes(np.append(places, -1)[found.cat.codes], dtype=dtype), name=column.name)


def levels_of(x: Value, state: State) -> pd.Categorical:
    """A column as a factor with the levels that have rows."""
    column = as_column(x.each_row(), x.name)
    if "levels" in state:
        return recoded(column, state["levels"], x.name).array
    found = as_factor(column).array.remove_unused_categories()
    state["levels"] = found.dtype
    return found


def _relabelled(codes: NDArray[np.integer], labels: Sequence[object], ordered: bool) -> Value:
    """Levels that get the same label merge."""
    distinct = list(dict.fromkeys(labels))
    if pd.isna(distinct).any():
        raise Problem("a level cannot be missing. Give those rows a label of their own, with ifelse(is.na(...), ...).")
    places = np.array([*map(distinct.index, labels), -1]) if len(distinct) < len(labels) else None
    merged = codes if places is None else places[codes]
    return as_value(pd.Series(pd.Categorical.from_codes(merged, as_levels(distinct), ordered)))


def _labels(labels: Value, size: int) -> list[object]:
    if len(labels.items()) != size:
        raise Problem(f"there are {len(labels.items())} labels for {size} levels.")
    return [item.plain() for item in labels.items()]


def factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: Value | None = None,
    contrasts: Value | None = None,
    spans_intercept: Value = YES,
    _state: State,
) -> Value:
    """R's `factor`, which also takes contrasts in place of the levels."""
    if levels is not None and (levels.kind == "setting" or any(item.kind == "list" for item in levels.items())):
        levels, contrasts = None, levels
    if not switch(spans_intercept):
        raise Problem("the model has a baseline, so spans_intercept=False would leave nothing to compare with.")
    found = levels_of(x, _state if levels is None else {})
    codes, names = found.codes, list(found.categories)
    if levels is not None:
        wanted = [item.plain() for item in levels.items()]
        if x.labelled:  # A level keeps its label and its code, by whichever of them it is listed.
            wanted = [each if (place := find_label(each, names)) is None else names[place] for each in wanted]
        places = [find_label(name, wanted) for name in names]
        if None in places:
            extra = listing(name for name, place in zip(names, places, strict=True) if place is None)
            raise Problem(f"{x.name} has the level {extra}, which `levels` lacks. Add it, or drop those rows.")
        codes, names = np.array([*places, -1])[codes], wanted
    elif labels is None and x.factor is not None:
        # Levels with no rows stay, so that the model can say that it leaves them out.
        codes, names = x.factor.codes, list(x.factor.categories)
    result = _relabelled(
        codes,
        names if labels is None else _labels(labels, len(names)),
        bool(found.ordered) if ordered is None else switch(ordered),
    )
    return result._replace(coding=x.coding if contrasts is None else _coding(contrasts, result))


def coded(
    x: Value,
    contrasts: Value | None = None,
    *,
    levels: Value | None = None,
    spans_intercept: Value = YES,
    _state: State,
) -> Value:
    """formulaic's `C`."""
    return factor(x, levels, contrasts=contrasts, spans_intercept=spans_intercept, _state=_state)


def ordered(x: Value, levels: Value | None = None, labels: Value | None = None, *, _state: State) -> Value:
    """A factor whose levels can be compared with < and >."""
    return factor(x, levels, labels, ordered=YES, _state=_state)


def _coding(contrasts: Value, values: Value) -> object:
    coding = contrasts.plain()
    coding = coding() if callable(coding) and coding in CONTRASTS.values() else coding
    if type(coding) is TreatmentContrasts and coding.base is not UNSET and values.factor is not None:
        levels = list(values.factor.categories)
        return TreatmentContrasts(levels[_place(coding.base, levels)])
    return coding


def _place(level: object, levels: Sequence[object]) -> int:
    if (place := find_label(level, levels)) is None:
        raise Problem(f"{level!r} is no level. {suggestion(str(level), map(show, levels))}")
    return place


def relevel(x: Value, ref: Value, *, _state: State) -> Value:
    """As in R, a number counts a factor's levels from 1. Among value labels it is a code."""
    found, wanted = levels_of(x, _state) if x.factor is None else x.factor, ref.plain()
    levels = list(found.categories)
    if ref.kind == "number" and not x.labelled and (x.factor is not None or x.kind == "text"):
        place, named = int(wanted) - 1 if wanted in range(1, len(levels) + 1) else None, find_label(wanted, levels)
        remedy = f"For the level that is named {show(wanted)}, write ref='{show(wanted)}'."
        if place is None:
            raise Problem(f"a number counts the levels from 1, and there are {len(levels)}. {remedy}")
        if named not in (None, place):
            warn(f"In relevel(), as in R, {ref.name} counts the levels, and so means {show(levels[place])}. {remedy}")
    else:
        place = _place(wanted, levels)
    return as_value(pd.Series(found.reorder_categories(as_levels([levels.pop(place), *levels]), ordered=False)))


def _interval_names(breaks: Iterable[float], right: bool, closed: bool, digits: int) -> list[str]:
    for precision in range(digits, 18):
        ends = [f"{end + 0.0:.{precision}g}".replace("inf", "Inf" if end < 0 else " Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    last = len(ends) - 2
    return [
        f"{'(' if right and not (closed and k == 0) else '['}{ends[k]},{ends[k + 1]}"
        f"{']' if right or (closed and k == last) else ')'}"
        for k in range(last + 1)
    ]


def cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = NO,
    right: Value = YES,
    dig_lab: Value | None = None,
    ordered_result: Value = NO,
    *,
    _state: State,
) -> Value:
    """R's `cut`, except that a value outside the breaks is refused, where R would drop its row."""
    data, upper, closed = x.each_row().numbers(), switch(right), switch(include_lowest)
    if "breaks" not in _state:
        ends = np.sort(numbers(breaks))
        if ends.size == 1:
            low, high = np.fmin.reduce(data), np.fmax.reduce(data)
            ends = np.linspace(low, high, count(breaks.items()[0], 2) + 1)
            ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        if not (np.diff(ends) > 0).all():
            raise Problem(f"the breaks ({listing(ends)}) are not all different. Use fewer.")
        _state["breaks"] = ends
    ends = _state["breaks"]
    codes = np.searchsorted(ends, data, side="left" if upper else "right") - 1
    if closed:
        codes = np.where(data == ends[0], 0, np.where(data == ends[-1], ends.size - 2, codes))
    if (outside := ((codes < 0) | (codes > ends.size - 2)) & ~x.missing).any():
        raise Problem(
            f"{x.name} = {listing(np.unique(data[outside]))} is outside the breaks, {show(ends[0])} to "
            f"{show(ends[-1])}. Give breaks that reach -Inf and Inf, or include.lowest=TRUE for a value at the edge."
        )
    if labels is not None and labels.kind == "logical" and not switch(labels):
        return whole_numbers(codes + 1, x.missing)
    names: Sequence[object] = _interval_names(ends, upper, closed, 3 if dig_lab is None else count(dig_lab, 1, 17))
    names = names if labels is None else _labels(labels, len(names))
    return _relabelled(np.where(x.missing, -1, codes), names, switch(ordered_result))
