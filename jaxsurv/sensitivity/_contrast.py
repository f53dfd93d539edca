"""One comparison, by a Cox model, the log-rank test or the restricted mean, in any scenario of γ."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxsurv.data._expressions import columns_read
from jaxsurv.data._groups import read_groups
from jaxsurv.data._options import real_number
from jaxsurv.errors import DataError, warn
from jaxsurv.imputation._congeniality import grouping_columns, modelled_columns, warn_of_omitted
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._pooling import pooled_wald
from jaxsurv.models._bootstrap import Redraws
from jaxsurv.models._kaplan_meier import estimate_curves
from jaxsurv.models._logrank import log_rank_totals
from jaxsurv.results._coefficients import find_term
from jaxsurv.results._inference import Columns, Estimates, critical_value, pool_estimates, wald_columns
from jaxsurv.sensitivity._sweeper import Floats, Sweep, Sweeper

Test = Literal["cox", "logrank", "rmst"]
TESTS = ("cox", "logrank", "rmst")


class Verdicts(NamedTuple):
    """The pooled comparison in some scenarios."""

    columns: Columns
    """Those of a pooled table; the test is against the contrast's null."""
    room: Floats
    """How far the interval lies from the null. It is negative if it holds the null, or lies on the far side of it."""
    room_error: Floats
    """The Monte Carlo error of `room`."""
    events: Floats


def read_criterion(test: Test, tau: Any, margin: Any) -> tuple[float | None, float | None]:
    """The horizon and the margin. A margin of no difference is no margin."""
    one_of("test", test, TESTS)
    if (tau is None) == (test == "rmst"):
        raise DataError("`tau`, the horizon of the restricted mean, goes with test='rmst' and with no other.")
    if margin is not None and test == "logrank":
        raise DataError("The log-rank test has no margin. Use test='cox' or 'rmst'.")
    margin = None if margin is None else real_number("margin", margin, 0 if test == "cox" else -np.inf)
    margin = None if margin == (1 if test == "cox" else 0) else margin
    return None if tau is None else real_number("tau", tau, 0), margin


def _check_unadjusted(sweeper: Sweeper, term: str, test: Test) -> None:
    """The user's own `analysis` must not ask for an adjustment that the test cannot make."""
    right, table = sweeper.analysis.right, sweeper.imputer.sample.table
    if sweeper.analysis is sweeper.imputer.design:
        return
    used = {column for columns in right.term_columns(table).values() for column in columns}
    if not used <= {*columns_read(term, table)} or (test == "rmst" and right.strata):
        allowed = f"{term} and strata()" if test == "logrank" else term
        raise DataError(f"test={test!r} cannot adjust for {right.text!r}. `analysis` may hold only {allowed}.")


@dataclass(frozen=True)
class Contrast:
    """The estimate is a log hazard ratio, observed minus expected events, or a difference in restricted means."""

    sweeper: Sweeper
    term: str
    test: Test
    tau: float | None
    margin: float | None
    level: float

    @classmethod
    def read(cls, sweeper: Sweeper, term: Any, test: Test, tau: Any, margin: Any, level: float) -> "Contrast":
        tau, margin = read_criterion(test, tau, margin)
        if not isinstance(term, str):
            raise DataError("`term` must name one term, such as the arm.")
        sample = sweeper.imputer.sample
        if test == "cox":
            term = sweeper.analysis.terms[find_term(term, sweeper.analysis.terms)]
        elif (count := len(read_groups([term], sample.table))) != 2:
            raise DataError(
                f"test={test!r} compares two groups, and {term} makes {count:,}. Keep two, or use test='cox'."
            )
        else:
            _check_unadjusted(sweeper, term, test)
            warn_of_omitted(grouping_columns([term], sample.table), modelled_columns([sample.right], (), sample.table))
        return cls(sweeper, term, test, tau, margin, real_number("level", level, 0, 1))

    @property
    def null(self) -> float:
        return 0.0 if self.margin is None else float(np.log(self.margin)) if self.test == "cox" else self.margin

    @property
    def quantity(self) -> str:
        """What is compared, in words."""
        names = {"cox": "hazard ratio", "logrank": "log-rank test", "rmst": f"difference in RMST to {self.tau or 0:g}"}
        if self.test != "rmst":
            return f"{names[self.test]} for {self.term}"
        groups = read_groups([self.term], self.sweeper.imputer.sample.table)
        return f"{names[self.test]} ({groups.name(1)} minus {groups.name(0)})"

    @property
    def claim(self) -> str:
        """What may be lost."""
        if self.margin is None:
            return f"significant at the {100 * (1 - self.level):.3g}% level"
        side = "above" if self.side(1.0) > 0 else "below"
        return f"{side} the margin {self.margin:g} at {100 * self.level:g}% confidence"

    def _other(self, gamma: Any) -> tuple[Any, ...]:
        (sets, redraws), table = self.sweeper.completed(gamma), self.sweeper.imputer.sample.table
        if self.test == "logrank":
            strata = read_groups(self.sweeper.analysis.right.strata, table)
            totals, events = log_rank_totals(sets, read_groups([self.term], table), strata, 0.0)
            if not (totals.covariance[:, 1, 1] > 1e-11).any():
                raise DataError(
                    f"The groups of {self.term} are never at risk together in a stratum, so there is no log-rank "
                    f"test. To leave the model's strata out of the test, pass analysis={self.term!r}."
                )
            return (totals.observed - totals.expected)[:, 1], totals.covariance[:, 1, 1], events, redraws
        areas, variances = estimate_curves(sets, [self.term], "plain")._areas(self.tau or 0)
        events = np.concatenate(sets.map(lambda chunk, _, event: event[: chunk.size].sum(axis=1), width=0))
        return areas[:, 1] - areas[:, 0], variances.sum(axis=1), events, redraws

    def evaluate(self, scenarios: Floats) -> tuple[Sweep, list[Redraws]]:
        """Each imputation's answer, of shape (imputations, scenarios)."""
        if self.test == "cox":
            (sweep, redraws), place = self.sweeper.run(scenarios), self.sweeper.analysis.terms.index(self.term)
            return Sweep(sweep.estimates[:, :, place], sweep.variances[:, :, place], sweep.events), redraws
        *parts, redrawn = zip(*map(self._other, scenarios), strict=True)
        return Sweep(*(np.stack(part, axis=1) for part in parts)), redrawn[0]

    def side(self, estimate: float) -> float:
        """+1 if the claim is that the estimate lies above the null. A margin is to be cleared towards no difference."""
        return float(np.sign(-self.null or estimate) or 1.0)

    def side_at(self, sweep: Sweep, zero: int) -> float:
        """The side, from the scenario with no shift. It warns if the margin seems to be meant the other way."""
        side = self.side(sweep.estimates[:, zero].mean())
        if self.margin is not None and self.judge(sweep, -side).room[zero] > 0:
            warn(
                f"With no shift, the whole interval lies {'below' if side > 0 else 'above'} the margin "
                f"{self.margin:g}. A margin is the largest loss allowed, of the later level against the reference, "
                "and is to be cleared towards no difference. Check its direction."
            )
        return side

    def judge(self, sweep: Sweep, side: float, level: float | None = None) -> Verdicts:
        """Pool, and measure the room."""
        level, m = level or self.level, len(sweep.estimates)
        pooled = pool_estimates(sweep.estimates - self.null, sweep.variances)
        if self.test == "logrank" and pooled.pooled is not None and pooled.variance.all():
            pairs = zip(sweep.estimates.T, sweep.variances.T, strict=True)
            df = np.array(
                [pooled_wald(score[:, None], spread[:, None, None]).df_denominator for score, spread in pairs]
            )
            pooled = Estimates(pooled.value, pooled.variance, pooled.pooled._replace(df=df))
        columns, multiple = wald_columns(pooled, level), critical_value(level, pooled.df)
        room = side * columns["estimate"] - multiple * columns["std_error"]
        total = sweep.variances + (1 + 1 / m) * (sweep.estimates - sweep.estimates.mean(axis=0)) ** 2
        influence = side * sweep.estimates - multiple * total / np.maximum(2 * columns["std_error"], 1e-300)
        columns |= {name: columns[name] + self.null for name in ("estimate", "conf_low", "conf_high")}
        return Verdicts(columns, room, influence.std(axis=0, ddof=1) / np.sqrt(m), sweep.events.mean(axis=0))
