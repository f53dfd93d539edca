"""The model for the probability of an event, given the time and the covariates, in one group of rows."""

from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data import (
    Frame,
    RightSide,
    Sample,
    Standardised,
    assign_slots,
    estimable,
    listing,
    parse_right_side,
    read_covariates,
    read_sample,
    real_number,
    row_counts,
    whole_number,
)
from jaxsurv.errors import DataError, one_of, spelt, warn
from jaxsurv.estimators.presmoothing._own import FIXED, MOST_IN_A_CHUNK, Own, OwnPresmoother
from jaxsurv.estimators.standard import at_limit, infinite_terms, member_bytes
from jaxsurv.numerics import (
    EXACT_TOLERANCE,
    Fit,
    Indicators,
    Scheme,
    Status,
    choose_bandwidths,
    fit_logistic,
    fitted_probabilities,
    make_design,
    smooth,
)
from jaxsurv.results import Coefficients
from jaxsurv.runtime import choose_chunk_size, compiled, member, on_device, pad, padded_rows, to_host

Method = Literal["presmoothed", "imputed", "kaplan_meier"]
MOST_KERNEL_ROWS = 50_000


@compiled()
def _fit_logistic(columns: Array, event: Array, weights: Array) -> tuple[Fit, Array]:
    design = make_design(columns)
    fit = fit_logistic(design, event, weights, jnp.zeros(design.columns.shape[1]), EXACT_TOLERANCE)
    return fit, fitted_probabilities(design, fit)


_choose_bandwidths = compiled()(choose_bandwidths)
_smooth = compiled("leave_out")(smooth)


@dataclass(frozen=True)
class Choices:
    """The options that both estimators share."""

    method: Method
    right: RightSide | None
    """The presmoother's own terms, if it has any."""
    kernel: bool
    draws: int
    keep_known: bool
    shift: float
    own: Own | None

    @classmethod
    def read(cls, method: Method, presmoother: str | Own | None, draws: int, impute: str, shift: float) -> "Choices":
        one_of("method", method, ("presmoothed", "imputed", "kaplan_meier"))
        one_of("impute", impute, ("missing", "all"))
        if method == "kaplan_meier" and presmoother is not None:
            raise DataError(f"Kaplan-Meier weights use no presmoother. Remove it, or choose another {spelt('method')}.")
        kernel = isinstance(presmoother, str) and presmoother.strip() == "kernel"
        terms, supplied = (presmoother, None) if isinstance(presmoother, str) else (None, presmoother)
        right = None if kernel or terms is None else parse_right_side(terms, spelt("presmoother"))
        if right is not None:
            right.require_plain("The presmoother")
        keep_known = method == "imputed" and impute == "missing"
        shift = real_number("shift", shift, -100, 100, closed=True)
        return cls(method, right, kernel, whole_number("draws", draws, 1, 1000), keep_known, shift, supplied)

    def sample(self, formula: str, data: Frame, by: tuple[str, ...] = ()) -> Sample:
        """The rows, with those whose indicator is missing kept."""
        sample = read_sample(formula, data, also=[self.right] if self.right else [], by=by, keep_unknown=True)
        sample.require_one_row_each("Presmoothing")
        sample.right.require_plain("Presmoothing")
        if self.method == "kaplan_meier":
            remedy = (
                f"Kaplan-Meier (Stute) weights need every one: use {spelt('method', 'presmoothed')} or "
                f"{spelt('method', 'imputed')}."
            )
            sample.table.refuse(sample.unknown, f"The indicator {sample.outcome.event} is missing", remedy)
        return sample

    def columns(self, sample: Sample) -> tuple[Floats, tuple[str, ...]]:
        """The logistic model's columns: its own, or the covariates and log time. The censoring test uses them too."""
        covariates = read_covariates(self.right or sample.right, sample.table)
        if self.right is not None or self.method == "kaplan_meier":
            return covariates.matrix, covariates.names
        if self.own is not None and not sample.time.all():
            return np.column_stack([covariates.matrix, sample.time]), (*covariates.names, "time")
        remedy = (
            f"Its log time is undefined, and the presmoother uses it. Give {spelt('presmoother')} terms with no log."
        )
        sample.table.refuse(sample.time == 0, f"The column {sample.outcome.time} has a time of 0", remedy)
        names = (*covariates.names, f"log({sample.outcome.time})")
        return np.column_stack([covariates.matrix, np.log(sample.time)]), names

    def describe(self) -> str:
        """The weights, for a title."""
        if self.method == "kaplan_meier":
            return "Kaplan-Meier (Stute) weights"
        shift = f", the unknown log odds shifted by {self.shift:g}" if self.shift else ""
        weights = f"weights from {self.draws} imputations" if self.method == "imputed" else "presmoothed weights"
        described = "your own presmoother" if callable(self.own) else "supplied probabilities"
        return f"{weights} ({described if self.own is not None else 'kernel' if self.kernel else 'logistic'}){shift}"

    def caveats(self) -> tuple[str, ...]:
        """What the intervals leave out, for a result's notes."""
        return () if self.own is None or callable(self.own) else (FIXED,)


class Presmoother:
    """`rows` are in an order that the data alone fix, so that the order of the frame changes no bootstrap either."""

    def __init__(
        self,
        sample: Sample,
        rows: Rows,
        choices: Choices,
        columns: tuple[Floats, tuple[str, ...]],
        name: str,
        seed: int,
    ) -> None:
        if choices.kernel and rows.size > MOST_KERNEL_ROWS:
            raise DataError(
                f"The kernel presmoother takes at most {MOST_KERNEL_ROWS:,} rows, and there are {rows.size:,}: its "
                "time grows as their square. Give the logistic one splines, as in "
                f"{spelt('presmoother', 'x + bs(log(time), df=6)')}."
            )
        matrix, names = columns
        mixed = matrix[rows] @ np.cos(np.arange(1, len(names) + 1))
        self.rows = rows = rows[np.lexsort((mixed, sample.unknown[rows], ~sample.event[rows], sample.time[rows]))]
        self.time, self.event, self.known = sample.time[rows], sample.event[rows], ~sample.unknown[rows]
        if not self.known.any():
            raise DataError(f"There is no known indicator in {name}: {sample.outcome.event} is missing in every row.")
        self.counts = row_counts(rows.size)
        slots = member(assign_slots(self.time, np.ones(rows.size, bool), np.zeros(rows.size, np.int32)), 0)
        self.risk, self.slot_time = on_device(slots.risk), slots.time[np.isfinite(slots.time)]
        self.columns, kept = estimable(matrix[rows], names)
        self.names, self.name = tuple(names[place] for place in kept), name
        padded, event, known = (
            pad(x, self.counts.size, axis=0) for x in (self.columns.matrix, self.event * 1.0, self.known)
        )
        self.logistic: Any = None
        self.bandwidths: dict[str, float] = {}
        self.fitted = self.by_logistic = self.event * 1.0
        start, uniform = np.zeros(kept.size + 1), None
        certain = self.known.all() and (choices.method == "kaplan_meier" or np.ptp(self.fitted) == 0)
        self.scheme = Scheme(None if certain else "kernel" if choices.kernel else "logistic", choices.keep_known)
        if not certain:
            self.logistic, fitted = to_host(_fit_logistic(padded, event, known * 1.0))
            self.fitted = self.by_logistic = fitted[: rows.size]
        self.caveats = choices.caveats()
        self._own = None if choices.own is None else OwnPresmoother(choices.own, sample.table, rows)
        if self._own is not None:
            self.scheme, self.fitted = Scheme("own", choices.keep_known), self._own.fitted
        elif self.scheme.smoother == "kernel":
            padded = self._scaled_for_kernel(padded, event, known)
        elif not certain and self.logistic.status == Status.CONVERGED:
            start = self.logistic.estimate
        elif not certain:
            self._explain()
        if choices.method == "imputed":
            uniform = pad(np.random.default_rng(seed % 2**64).random((rows.size, choices.draws)), known.size, axis=0)
        used = np.argsort(~known, kind="stable")[: padded_rows(int(known.sum()))]
        self.indicators = on_device(Indicators(padded, event, known, start, np.float64(choices.shift), uniform, used))  # type: ignore[arg-type]

    def _scaled_for_kernel(self, columns: Floats, event: Floats, known: Flags) -> Floats:
        """The columns over their bandwidths, which are validated on rows taken at random."""
        size = self.rows.size
        order = np.append(np.random.default_rng(0).permutation(size), np.arange(size, known.size))
        best = np.asarray(_choose_bandwidths(columns[order], event[order], known[order] * 1.0))
        self.bandwidths = dict(zip(self.names, (best * self.columns.scale).tolist(), strict=True))
        scaled = columns / best
        self.fitted = np.asarray(_smooth(scaled, True, scaled, event, known * 1.0))[:size]
        return scaled

    def _signs(self) -> Floats:
        """+1 or −1 for the intercept, or a slope, that is infinite."""
        drift = self.columns.in_units(self.logistic.drift) * np.append(1.0, self.columns.scale)
        return infinite_terms(self.logistic._replace(drift=drift))

    def _explain(self) -> None:
        limits = np.isin(self.fitted, (0, 1))
        if not limits[self.known].any():
            blind = listing(self.names[place - 1] for place in np.flatnonzero(~self.logistic.informed)) or "a term"
            raise DataError(
                f"In {self.name} the presmoother cannot be fitted: among the rows with a known indicator, {blind} is "
                f"constant or follows from the other terms. Remove it from {spelt('presmoother')}."
            )
        by = [name for name, sign in zip(self.names, self._signs()[1:], strict=True) if sign] or self.names
        cause = f"by {listing(by)}" if np.ptp(self.event[self.known] * 1) else "because the known indicators all agree"
        warn(
            f"The presmoother for {self.name} has separation {cause}. The result is its limit, in which "
            f"{limits.sum():,} of {limits.size:,} probabilities are exactly 0 or 1."
        )

    def coefficients(self) -> Coefficients:
        """The logistic model's log odds ratios."""
        if self.scheme.smoother != "logistic":
            raise DataError(
                "No logistic presmoother was used: it is a kernel or your own, or every indicator is taken as it is."
            )
        columns: Standardised = self.columns
        covariance = columns.in_units(columns.in_units(self.logistic.covariance).T)
        estimates, covariance = at_limit(columns.in_units(self.logistic.estimate), covariance, self._signs())
        return Coefficients(
            title=f"The presmoother for {self.name}: log odds that a time is an event",
            terms=("Intercept", *self.names),
            _estimates=estimates,
            _covariance=covariance,
            _ratio="Odds ratio",
        )

    def chunk_size(self, rows: int, terms: int, resamples: int) -> int:
        """How many bootstrap samples to fit at once."""
        size = choose_chunk_size(member_bytes(rows, terms), resamples)
        return size if self._own is None else min(size, MOST_IN_A_CHUNK)

    def observed(self, size: int) -> tuple[Floats, Floats | None]:
        """The counts, and any probabilities of the user's, for a chunk of copies of the data.

        So the observed fit needs no compiled program of its own.
        """
        supplied = None if self._own is None else np.tile(pad(self.fitted, self.counts.size), (size, 1))
        return np.tile(self.counts, (size, 1)), supplied

    def resampled(self, counts: Array) -> tuple[Floats | None, dict[int, str]]:
        """Any probabilities of the user's in a chunk of bootstrap samples, and why some samples cannot be used."""
        blind = self._blind_samples(counts)
        if self._own is None:
            return None, blind
        if blind:
            return self.observed(len(counts))[1], blind
        supplied, causes = self._own.refit(counts)
        return pad(supplied, self.counts.size), causes

    def _blind_samples(self, counts: Array) -> dict[int, str]:
        if self.known.sum() >= 50:
            return {}
        blind = ~np.asarray(counts)[:, np.flatnonzero(self.known)].any(axis=1)
        return dict.fromkeys(np.flatnonzero(blind).tolist(), "no indicator is known")


def describe_indicators(sample: Sample) -> str:
    """The sample's size, for a result's notes."""
    unknown = f"{sample.unknown.sum():,} unknown indicators ({sample.unknown.mean():.0%})"
    return f"{len(sample):,} subjects, {sample.event.sum():,} known events and {unknown}."
