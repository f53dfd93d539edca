"""The functions of a formula that learn from the rows: factors, splines, polynomials and scaling.

Each keeps what it has learnt (levels, cut points, knots, a centre) in `_state`, which is formulaic's convention, so
that new rows are coded as the fitted ones were. The first argument is a column, and the others are constants.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts
from formulaic.utils.cast import as_columns
from numpy.typing import ArrayLike

from jaxsurv.arrays import Floats
from jaxsurv.data._operators import (
    Operand,
    Problem,
    as_factor,
    as_operand,
    find_label,
    is_factor,
    is_labelled,
    items,
    kind_of,
    name_of,
    numbers,
)
from jaxsurv.data._table import as_levels, has_labels
from jaxsurv.data._wording import listing, show, suggestion
from jaxsurv.errors import DataError, warn
from jaxsurv.runtime import require_memory

State = dict[str, Any]
CONTRASTS: dict[str, Callable[..., object]] = {
    name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")
} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "poly", "helmert", "diff", "SAS", "custom")
}
"""formulaic's contrasts. A factor carries the chosen one in its `attrs["contrasts"]`."""


def switch(setting: Operand) -> bool:
    """Return a setting that must be TRUE or FALSE."""
    if not isinstance(setting, int) or setting not in (0, 1):
        raise Problem(f"{name_of(setting)} must be TRUE or FALSE.")
    return bool(setting)


def count(setting: Operand, least: int, most: int = 1000) -> int:
    """Return a setting that must be a whole number within bounds."""
    if type(setting) not in (int, float) or not least <= setting <= most or setting % 1:
        raise Problem(f"{name_of(setting)} must be a whole number from {least} to {most:,}.")
    return int(setting)


def number_list(setting: Operand) -> list[float]:
    """Return a setting that must be one number or several."""
    values = [float(numbers(item)) for item in items(setting)]
    if not values or np.isnan(values).any():
        raise Problem(f"{name_of(setting)} must be one or more numbers, none of them missing.")
    return values


def recoded(column: pd.Series, dtype: pd.CategoricalDtype, name: str) -> pd.Series:
    """Return new rows as a factor with the levels that were fitted, and refuse a level that was not."""
    new = as_factor(column).cat.remove_unused_categories()
    places = pd.Index(list(dtype.categories), dtype=object).get_indexer(new.cat.categories.astype(object))
    if has_labels(dtype.categories):  # New rows may give the codes.
        named = (find_label(level, list(dtype.categories)) for level in new.cat.categories)
        places = np.array([-1 if place is None else place for place in named], int)
    if (places < 0).any():
        unseen = listing(new.cat.categories[places < 0])
        raise DataError(f"{name} = {unseen} was not seen in fitting. Its levels: {listing(dtype.categories)}.")
    return pd.Series(pd.Categorical.from_codes(np.append(places, -1)[new.cat.codes], dtype=dtype), name=column.name)


def with_levels(x: pd.Series, state: State) -> pd.Series:
    """Return a column as a factor whose levels are the values that the fitted rows hold."""
    if "levels" in state:
        return recoded(x, state["levels"], name_of(x))
    x = as_factor(x).cat.remove_unused_categories()
    state["levels"] = x.dtype
    return x


def _relabelled(codes: ArrayLike, levels: Sequence[object], labels: Operand, ordered: bool) -> pd.Series:
    """Return a factor from its codes, with any `labels` in place of its levels. Levels with one label merge."""
    labels = levels if labels is None else items(labels)
    if len(labels) != len(levels):
        raise Problem(f"there are {len(labels)} labels for {len(levels)} levels.")
    place = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    if pd.isna(list(place)).any():
        raise Problem("a level cannot be missing. Give those rows a label of their own, with ifelse(is.na(...), ...).")
    merged = np.array([*map(place.get, labels), -1])[np.asarray(codes)]
    return pd.Series(pd.Categorical.from_codes(merged, as_levels(place), ordered))


def _place(level: object, levels: Sequence[object]) -> int:
    """Return the place of a level that a setting names."""
    if (place := find_label(level, levels)) is None:
        raise Problem(f"{level!r} is no level. {suggestion(str(level), map(show, levels))}")
    return place


def factor(
    x: pd.Series,
    levels: Operand = None,
    labels: Operand = None,
    *,
    ordered: bool | None = None,
    contrasts: Operand = None,
    spans_intercept: bool = True,
    _state: State,
) -> pd.Series:
    """Return R's `factor`, which also takes one of formulaic's contrasts in place of the levels."""
    if levels is not None and (kind_of(levels) == "setting" or any(isinstance(item, list) for item in items(levels))):
        levels, contrasts = None, levels
    if not switch(spans_intercept):
        raise Problem("the model has a baseline, so spans_intercept=False would leave nothing to compare with.")
    held = with_levels(x, _state if levels is None else {})
    if levels is None and labels is None and is_factor(x):
        held = x  # Levels with no rows stay, so that the model can say that it leaves them out.
    codes, names = held.cat.codes, list(held.cat.categories)
    if levels is not None:
        wanted = items(levels)
        if is_labelled(x):  # A level keeps its label and its code, by whichever of them it is listed.
            wanted = [level if (place := find_label(level, names)) is None else names[place] for level in wanted]
        places = [find_label(name, wanted) for name in names]
        if None in places:
            extra = listing(name for name, place in zip(names, places, strict=True) if place is None)
            raise Problem(f"{x.name} has the level {extra}, which `levels` lacks. Add it, or drop those rows.")
        codes, names = np.array([*places, -1])[codes], wanted
    result = _relabelled(codes, names, labels, bool(held.cat.ordered) if ordered is None else switch(ordered))
    contrasts = x.attrs.get("contrasts") if contrasts is None else contrasts
    if callable(contrasts) and contrasts in CONTRASTS.values():
        contrasts = contrasts()
    if type(contrasts) is TreatmentContrasts and contrasts.base is not UNSET:
        names = list(result.cat.categories)
        contrasts = TreatmentContrasts(names[_place(contrasts.base, names)])
    result.attrs["contrasts"] = contrasts
    return result


def relevel(x: pd.Series, ref: Operand, *, _state: State) -> pd.Series:
    """Move one level to the front. As in R, a number counts the levels from 1, but among value labels it is a code."""
    counts_levels = kind_of(ref) == "number" and not is_labelled(x) and (is_factor(x) or kind_of(x) == "text")
    x = x if is_factor(x) else with_levels(x, _state)
    levels = list(x.cat.categories)
    if counts_levels:
        remedy = f"For the level that is named {show(ref)}, write ref='{show(ref)}'."
        if ref not in range(1, len(levels) + 1):
            raise Problem(f"a number counts the levels from 1, and there are {len(levels)}. {remedy}")
        place = int(ref) - 1
        if find_label(ref, levels) not in (None, place):
            warn(f"In relevel(), as in R, {ref} counts the levels, and so means {show(levels[place])}. {remedy}")
    else:
        place = _place(ref, levels)
    return pd.Series(x.array.reorder_categories(as_levels([levels.pop(place), *levels]), ordered=False))


def _interval_names(breaks: Iterable[float], right: bool, closed: bool, digits: int) -> list[str]:
    """Return R's names for the intervals, such as (40,60], with more digits if the ends would look the same."""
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
    x: pd.Series,
    breaks: Operand,
    labels: Operand = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> pd.Series:
    """Return R's `cut`, except that a value outside the breaks is refused, where R would drop its row."""
    values = numbers(x)
    if not _state:
        ends = np.sort(number_list(breaks))
        if ends.size == 1:  # So many equal intervals, whose outer ends R moves out by a thousandth of the range.
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            ends = np.linspace(low, high, count(items(breaks)[0], 2) + 1)
            ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        if not (np.diff(ends) > 0).all():
            raise Problem(f"the breaks ({listing(ends)}) are not all different. Use fewer.")
        _state["breaks"] = ends
    ends, missing = _state["breaks"], np.isnan(values)
    codes = np.searchsorted(ends, values, side="left" if switch(right) else "right") - 1
    if switch(include_lowest):
        codes = np.where(values == ends[0], 0, np.where(values == ends[-1], ends.size - 2, codes))
    if (outside := ((codes < 0) | (codes > ends.size - 2)) & ~missing).any():
        raise Problem(
            f"{x.name} = {listing(np.unique(values[outside]))} is outside the breaks, {show(ends[0])} to "
            f"{show(ends[-1])}. Give breaks that reach -Inf and Inf, or include.lowest=TRUE for a value at the edge."
        )
    if labels is False:
        return as_operand(codes + 1, missing)
    names = _interval_names(ends, right, include_lowest, count(dig_lab, 1, 17))
    return _relabelled(np.where(missing, -1, codes), names, labels, switch(ordered_result))


def as_basis(built: object) -> pd.DataFrame:
    """Return a matrix, or the result of one of formulaic's transforms, as a frame with a column for each term."""
    basis = pd.DataFrame({name: np.asarray(column, float) for name, column in as_columns(built).items()})
    basis.attrs["spans_intercept"] = isinstance(built, FactorValues) and built.__formulaic_metadata__.spans_intercept
    return basis


def _basis(x: pd.Series, width: int, build: Callable[[Floats], object]) -> pd.DataFrame:
    """Build a basis of about `width` columns from the finite values of `x`. Its other rows are missing."""
    values = numbers(x)
    if not (known := np.isfinite(values)).any():
        raise Problem(f"{x.name} is missing, or infinite, in every row.")
    require_memory(32 * known.size * width, f"A basis of {width:,} columns", "Use fewer.")
    return as_basis(build(values[known])).set_axis(np.flatnonzero(known)).reindex(x.index)


def _boundary(knots: Operand) -> list[float]:
    """Return a spline's two boundary knots, in ascending order."""
    if len(ends := sorted(number_list(knots))) != 2 or not np.isfinite(ends).all():
        raise Problem(f"{name_of(knots)} must be two finite numbers.")
    return ends


def _natural_spline(x: Floats, knots: Floats, low: float, high: float, intercept: bool) -> Floats:
    """Return cubic B-splines, continued as lines beyond the boundary, in the combinations with no curvature there."""
    from scipy.interpolate import BSpline

    spline = BSpline(np.r_[[low] * 4, knots, [high] * 4], np.eye(knots.size + 4)[:, int(not intercept) :], 3)
    inside = x.clip(low, high)
    # Householder's QR gives the same combinations as R's. Adding 0 clears any negative zero, which would flip one.
    straight = np.linalg.qr(spline([low, high], 2).T + 0.0, mode="complete").Q[:, 2:]
    return (spline(inside) + (x - inside)[:, None] * spline(inside, 1)) @ straight


def ns(
    x: pd.Series,
    df: int | None = None,
    knots: Operand = None,
    intercept: bool = False,
    Boundary_knots: Operand = None,
    *,
    _state: State,
) -> pd.DataFrame:
    """Return the natural cubic spline of R's `splines`, which formulaic lacks. By default the knots are quantiles."""
    intercept = switch(intercept)
    given = None if knots is None else np.sort(number_list(knots))
    size = given.size if given is not None else 0 if df is None else count(df, 1 + intercept) - 1 - intercept

    def build(values: Floats) -> FactorValues:
        if not _state:
            low, high = (values.min(), values.max()) if Boundary_knots is None else _boundary(Boundary_knots)
            if not (within := values[(values >= low) & (values <= high)]).size:
                raise Problem(f"no value of {x.name} lies between the boundary knots.")
            inner = np.quantile(within, np.linspace(0, 1, size + 2)[1:-1]) if given is None else given
            if low == high or not np.all((inner > low) & (inner < high)):
                raise Problem(
                    f"the knots ({listing(inner) or 'none'}) must lie between {show(low)} and {show(high)}, the ends "
                    f"of {x.name}. Lower `df`, or give other `knots`."
                )
            _state.update(knots=inner, low=low, high=high)
        return FactorValues(dict(enumerate(_natural_spline(values, intercept=intercept, **_state).T, 1)))

    return _basis(x, size + 4, build)


def spline(
    name: str, x: pd.Series, /, df: int | None = None, knots: Operand = None, *, _state: State, **settings: Operand
) -> pd.DataFrame:
    """Return one of formulaic's splines: `bs`, `cr`, `cs` or `cc`."""
    df, knots = None if df is None else count(df, 0), None if knots is None else sorted(number_list(knots))
    width = (df or 0) + len(knots or ()) + settings.get("degree", 0) + 4
    try:
        return _basis(x, width, lambda values: TRANSFORMS[name](values, df, knots, **settings, _state=_state))
    except DataError:
        raise
    except ValueError as error:  # formulaic explains a bad setting well.
        raise Problem(f"cannot compute {name}({x.name}). {error}") from error


def bs(
    x: pd.Series,
    df: int | None = None,
    knots: Operand = None,
    degree: int = 3,
    intercept: bool = False,
    *,
    Boundary_knots: Operand = None,
    _state: State,
    **settings: Operand,
) -> pd.DataFrame:
    """Return B-splines. As in R, new rows beyond the fitted range follow the outer pieces, with a warning."""
    settings = {"degree": count(degree, 0), "include_intercept": switch(intercept)} | settings
    if Boundary_knots is not None:
        settings["lower_bound"], settings["upper_bound"] = _boundary(Boundary_knots)
    if _state and "extrapolation" not in settings:
        low, high, values = _state["lower_bound"], _state["upper_bound"], numbers(x)
        if (beyond := (values < low) | (values > high)).any():
            settings["extrapolation"] = "extend"
            warn(
                f"{x.name} = {listing(np.unique(values[beyond]))} is outside {show(low)} to {show(high)}, where bs() "
                "was fitted. The spline is extrapolated there, and may be far off."
            )
    return spline("bs", x, df, knots, _state=_state, **settings)


def poly(x: pd.Series, degree: int = 1, raw: bool = False, *, _state: State) -> pd.DataFrame:
    """Return formulaic's orthogonal polynomials, which are R's, or with `raw` the powers."""
    degree = count(degree, 1)
    if not _state and not switch(raw) and x.nunique() <= degree:
        raise Problem(f"{x.name} has too few different values for degree {degree}.")
    return _basis(x, degree, lambda values: TRANSFORMS["poly"](values, degree, switch(raw), _state=_state))


def scaling(name: str, x: pd.Series | pd.DataFrame, /, *given: Operand, _state: State, **settings: Operand) -> Operand:
    """Return formulaic's `scale`, `center` or `standardize` of a column or a basis, which skip missing rows here."""
    scaled = x.copy() if isinstance(x, pd.DataFrame) else pd.Series(numbers(x), copy=True)
    if len(known := scaled.dropna()):
        scaled.loc[known.index] = TRANSFORMS[name](known.to_numpy(), *given, **settings, _state=_state)
    return scaled
