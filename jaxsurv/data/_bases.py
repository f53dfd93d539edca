"""Splines, polynomials and scaling. Each keeps its knots or its centre in `_state`, for new rows."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from jaxsurv.arrays import Floats
from jaxsurv.data._factors import NO, YES, State, count, numbers, switch
from jaxsurv.data._values import Problem, Value
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import warn
from jaxsurv.runtime import require_memory


class Layout(NamedTuple):
    """What formulaic needs to know of a basis."""

    columns: tuple[Hashable, ...]
    spans_intercept: bool = False
    is_matrix: bool = False
    """Whether it came as a matrix, whose columns are numbered anew when it is scaled."""


def as_basis(built: object) -> Value:
    """Several columns, from a matrix or from one of formulaic's transforms."""
    columns = dict(as_columns(built).items())
    spans = isinstance(built, FactorValues) and built.__formulaic_metadata__.spans_intercept
    layout = Layout(tuple(columns), spans, not isinstance(built, dict))
    return Value(np.column_stack(list(columns.values())).astype(float), "basis", coding=layout)


def for_formulaic(basis: Value) -> FactorValues:
    """The way back."""
    columns = dict(zip(basis.coding.columns, basis.data.T, strict=True))
    return FactorValues(columns, kind="numerical", spans_intercept=basis.coding.spans_intercept, drop_field=0)


def _on_known(x: Value, width: int, build: Callable[[Floats], object]) -> Value:
    """A basis whose rows are missing where `x` is not finite."""
    known = np.isfinite(x.each_row().numbers())
    if not known.any():
        raise Problem(f"{x.name} is missing, or infinite, in every row.")
    require_memory(32 * known.size * width, f"A basis of {width:,} columns", "Use fewer.")
    basis = as_basis(build(x.data[known]))
    data = np.full((known.size, basis.data.shape[1]), np.nan)
    data[known] = basis.data
    return basis._replace(data=data)


def _pair(boundary: Value) -> list[float]:
    if len(ends := sorted(numbers(boundary))) != 2 or not np.isfinite(ends).all():
        raise Problem(f"{boundary.name} must be two finite numbers.")
    return ends


def _natural_spline(x: Floats, knots: Floats, low: float, high: float, intercept: bool) -> Floats:
    from scipy.interpolate import BSpline

    spline = BSpline(np.r_[[low] * 4, knots, [high] * 4], np.eye(knots.size + 4)[:, int(not intercept) :], 3)
    inside = x.clip(low, high)
    basis, curvature = spline(inside) + (x - inside)[:, None] * spline(inside, 1), spline([low, high], 2)
    # Householder reflections put the curvature at the two ends in two columns. Their signs fix which basis is left.
    for place in range(2):
        mirror = np.where(np.arange(curvature.shape[1]) < place, 0.0, curvature[place])
        mirror[place] += np.linalg.norm(mirror) * (-1 if mirror[place] < 0 else 1)
        basis, curvature = (
            each - np.outer(each @ mirror, 2 * mirror / (mirror @ mirror)) for each in (basis, curvature)
        )
    return basis[:, 2:]


def ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value = NO,
    Boundary_knots: Value | None = None,
    *,
    _state: State,
) -> Value:
    """The natural cubic spline of R's `splines`, which is linear beyond its boundary knots."""
    whole = switch(intercept)
    given = None if knots is None else np.sort(numbers(knots))
    inner = given.size if given is not None else 0 if df is None else count(df, 1 + whole) - 1 - whole

    def build(data: Floats) -> FactorValues:
        if not _state:
            low, high = (data.min(), data.max()) if Boundary_knots is None else _pair(Boundary_knots)
            within = data[(data >= low) & (data <= high)]
            if within.size == 0:
                raise Problem(f"no value of {x.name} lies between the boundary knots.")
            found = np.quantile(within, np.linspace(0, 1, inner + 2)[1:-1]) if given is None else given
            if low == high or not np.all((found > low) & (found < high)):
                raise Problem(
                    f"the knots ({listing(found) or 'none'}) must lie between {show(low)} and {show(high)}, the ends "
                    f"of {x.name}. Lower `df`, or give other `knots`."
                )
            _state.update(knots=found, low=low, high=high)
        return FactorValues(dict(enumerate(_natural_spline(data, intercept=whole, **_state).T, 1)))

    return _on_known(x, inner + 4, build)


def _spline(name: str, x: Value, state: State, settings: dict[str, Value | None], **fixed: Any) -> Value:
    """One of formulaic's splines."""
    options = {key: value.plain() for key, value in settings.items() if value is not None} | fixed
    sizes = {key: count(size, 0) for key in ("df", "degree") if (size := settings.get(key)) is not None}
    if (knots := settings["knots"]) is not None:
        options["knots"] = sorted(numbers(knots))
    width = sum(sizes.values()) + len(options.get("knots", ())) + 4
    return _on_known(x, width, lambda data: TRANSFORMS[name](data, **options | sizes, _state=state))


def bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    include_intercept: Value | None = None,
    lower_bound: Value | None = None,
    upper_bound: Value | None = None,
    extrapolation: Value | None = None,
    *,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
    _state: State,
) -> Value:
    """B-splines. As in R, new rows beyond the fitted range follow the outer pieces, with a warning."""
    fixed: dict[str, object] = {}
    if Boundary_knots is not None:
        fixed["lower_bound"], fixed["upper_bound"] = _pair(Boundary_knots)
    if _state and extrapolation is None:
        low, high, data = _state["lower_bound"], _state["upper_bound"], x.numbers()
        if (beyond := (data < low) | (data > high)).any():
            fixed["extrapolation"] = "extend"
            warn(
                f"{x.name} = {listing(np.unique(data[beyond]))} is outside {show(low)} to {show(high)}, where bs() was "
                "fitted. The spline is extrapolated there, and may be far off."
            )
    settings = {"df": df, "knots": knots, "degree": degree, "include_intercept": include_intercept or intercept}
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound, "extrapolation": extrapolation}
    return _spline("bs", x, _state, settings | bounds, **fixed)


def cubic(name: str) -> Callable[..., Value]:
    """formulaic's `cr`, `cs` or `cc`."""

    def spline(
        x: Value, df: Value | None = None, knots: Value | None = None, *, _state: State, **settings: Value
    ) -> Value:
        return _spline(name, x, _state, {"df": df, "knots": knots, **settings})

    return spline


def poly(x: Value, degree: Value | None = None, raw: Value = NO, *, _state: State) -> Value:
    """Orthogonal polynomials, or with `raw` the powers."""
    size = 1 if degree is None else count(degree, 1)
    if not _state and not switch(raw) and np.unique(x.each_row().numbers()[~x.missing]).size <= size:
        raise Problem(f"{x.name} has too few different values for degree {size}.")
    return _on_known(x, size, lambda data: TRANSFORMS["poly"](data, size, switch(raw), _state=_state))


def scale(x: Value, center: Value = YES, scale: Value = YES, ddof: Value | None = None, *, _state: State) -> Value:
    """Subtract the mean and divide by the standard deviation, or use the numbers given for them."""
    data = x.data if x.kind == "basis" else x.each_row().numbers()
    if not _state:
        known = data[~x.missing]
        middle = known.sum(axis=0) / len(known) * switch(center) if center.kind == "logical" else numbers(center)[0]
        spread = np.sqrt(((known - middle) ** 2).sum(axis=0) / (len(known) - (1 if ddof is None else count(ddof, 0))))
        _state.update(middle=middle, spread=numbers(scale)[0] if scale.kind != "logical" else spread ** switch(scale))
    result = (data - _state["middle"]) / _state["spread"]
    if x.kind != "basis":
        return Value(result, "number")
    return as_basis(result) if x.coding.is_matrix else x._replace(data=result)


def center(x: Value, *, _state: State) -> Value:
    """Subtract the mean."""
    return scale(x, scale=NO, _state=_state)


def standardize(
    x: Value, center: Value = YES, rescale: Value = YES, ddof: Value | None = None, *, _state: State
) -> Value:
    """`scale`, with the standard deviation of a population."""
    return scale(x, center, rescale, ddof or Value(0.0, "number"), _state=_state)
