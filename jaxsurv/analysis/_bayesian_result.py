"""The result of a Bayesian sensitivity analysis."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis._completed import curves_of
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.core import Estimator, Shift
from jaxsurv.data import Columns, read_columns, real_number
from jaxsurv.engines.bayes import GammaPrior, InferenceData, OwnModel, Priors
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.results import Coefficients, Curves, Diagnostics, find_term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.results import Panels


class Belief(NamedTuple):
    """A question for the Bayesian engine. `gammas` are the prior's draws, and `shift` has one γ for all its levels."""

    study: Study
    estimator: Estimator
    shift: Shift
    prior: GammaPrior
    spread: float
    gammas: Floats

    @property
    def loading(self) -> Floats:
        return self.shift.loadings[0, : len(self.study.subjects)]

    def posed(self) -> tuple[Study, Shift]:
        """With the spread, and a γ for each level."""
        engine = self.study.bayesian.scattered(self.spread * self.shift.loadings[0])
        return dataclasses.replace(self.study, engine=engine), self.shift.by_level(
            self.prior.codes, len(self.prior.levels)
        )

    def analysed(self) -> dict[str, Any]:
        """The fields of a result that depend on the prior."""
        study, shift = self.posed()
        found = study.engine.average(self.estimator, shift, lambda _: self.gammas)
        estimates = jax.tree.map(lambda values: values[0], found.estimates._replace(pooled=None))
        return {"_estimates": estimates, "_covariance": found.covariance, "_belief": self}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianSensitivity(Coefficients):
    """The posterior of the Cox coefficients that would be found with no censoring before `end`."""

    shifted: int
    diagnostics: Diagnostics
    _belief: Belief

    @property
    def model(self) -> OwnModel:
        """The NumPyro model of the hazard before censoring."""
        fitted = self._belief.study.bayesian.fitted
        return fitted.own or fitted.model

    @cached_property
    def idata(self) -> InferenceData:
        """For ArviZ. `coefficient` is the target, and `beta` the log hazard ratio before censoring.

        On first use it completes the data under every draw, so its means differ from `summary()` by Monte Carlo error.
        """
        study, shift = self._belief.posed()
        return study.bayesian.inference_data(self._belief.estimator, shift, self._belief.prior, "coefficient")

    def probability(
        self, term: str, *, below: float | None = None, above: float | None = None, ratio: bool | None = None
    ) -> float:
        """The posterior probability that a hazard ratio lies within one bound or two.

        Args:
            term: The coefficient.
            below: The upper bound.
            above: The lower bound. Give either or both.
            ratio: True if the bounds are ratios, and False if they are logs. A bound of 0 or less can only be a log,
                and needs neither.

        Returns:
            The probability.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.probability("arm", below=1, ratio=True) > 0.9
            True
        """
        return self._probability(term, below, above, ratio)

    def with_prior(
        self, prior: Priors, *, correlation: float | None = None, spread: float | None = None
    ) -> "BayesianSensitivity":
        """The same analysis under another prior on γ, with the same posterior draws and random numbers.

        Args:
            prior: As in `bayesian_sensitivity`, with the same `prior_by`.
            correlation, spread: As there; by default this result's.

        Returns:
            A new result.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.with_prior(0).probability("arm", below=0) > fit.probability("arm", below=0)
            True
        """
        old, joint = self._belief, getattr(prior, "event_shape", ()) != ()
        correlation = (0.0 if joint else old.prior.correlation) if correlation is None else correlation
        other = GammaPrior.read(prior, old.prior.by, correlation, old.study.subjects.sample.table, old.loading != 0)
        spread = old.spread if spread is None else real_number("spread", spread, 0, closed=True)
        gammas = other.draw(len(old.gammas), old.study.bayesian.fitted.seed)
        return dataclasses.replace(self, **old._replace(prior=other, spread=spread, gammas=gammas).analysed())

    def compare_priors(self, priors: Mapping[str, Priors], term: str, level: float = 0.95) -> pd.DataFrame:
        """A term's hazard ratio under each of several priors on γ.

        Args:
            priors: A dict from names to priors, each as in `with_prior`.
            term: The coefficient.
            level: Of the credible intervals.

        Returns:
            A row for each prior, with `below_1`, the probability that the ratio is below 1.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.compare_priors({"Independent": 0, "Elicited": options["prior"]}, "arm").index.tolist()
            ['Independent', 'Elicited']
        """
        if not isinstance(priors, Mapping) or not priors:
            raise DataError(
                "`priors` must be a dict from names to priors, such as {'independent': 0, 'expert': prior}."
            )
        rows, name = {}, self.terms[find_term(term, self.terms)]
        for label, prior in priors.items():
            fit = self.with_prior(prior)
            rows[label] = {**fit.summary(level, exponentiate=True).loc[name], "below_1": fit.probability(name, below=0)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior")

    @keeps_warnings
    def kaplan_meier(self, by: Columns | None = None) -> Curves:
        """The posterior of the survival curves with no censoring before `end`.

        Args:
            by: The columns that make the groups; by default there is one.

        Returns:
            Each group's curve, which also gives medians, RMST and its difference.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.kaplan_meier(by="arm").summary(times=[24])["estimate"].is_monotonic_increasing
            True
        """
        belief = self._belief
        study, shift = belief._replace(study=belief.study.comparing(read_columns("by", by))).posed()
        curves = curves_of(dataclasses.replace(study, engine=study.bayesian.given(belief.gammas)), shift, by, "plain")
        return dataclasses.replace(curves, notes=(*curves.notes, self._assumption()), warnings=self.warnings)

    def _factor(self) -> str:
        """The prior on the hazard ratio after censoring, in words."""
        belief = self._belief
        powers, text = belief.loading[belief.loading != 0], belief.prior.describe()
        if (powers != 1).any():
            text += ", raised to a power of " + " to ".join(
                f"{each:g}" for each in np.unique([powers.min(), powers.max()])
            )
        if belief.spread:
            text += f", varying between subjects with a standard deviation of {belief.spread:g} in its log"
        return text

    def _assumption(self) -> str:
        return f"For {self.shifted:,} censored subjects, the hazard ratio after censoring is {self._factor()}."

    def conclusion(
        self, term: str, level: float = 0.95, *, who: str = "censored subjects", contrast: str | None = None
    ) -> str:
        """The result for one term, in words fit for a paper.

        Args:
            term: The coefficient.
            level: Of the credible interval.
            who: What to call the shifted, in the plural.
            contrast: What to call the term.

        Returns:
            A sentence.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> "the hazard ratio for treatment is" in fit.conclusion("arm", contrast="treatment")
            True
        """
        name = self.terms[find_term(term, self.terms)]
        row, below = self.summary(level, exponentiate=True).loc[name], self.probability(name, below=0)
        side, chance = ("below", below) if below >= 0.5 else ("above", 1 - below)
        premise = (
            f"Allowing the hazard of {self.shifted:,} {who} to change after censoring by a factor of {self._factor()}"
        )
        if not self.shifted:
            premise = f"There are no {who} for the prior to act on, so this tests nothing about them. With no shift"
        return (
            f"{premise}, the hazard ratio for {contrast or name} is {row['estimate']:.2f} "
            f"({100 * level:g}% credible interval {row['conf_low']:.2f} to {row['conf_high']:.2f}), and the "
            f"probability that it is {side} 1 is {'over 0.999' if chance > 0.999 else f'{chance:.3f}'}."
        )

    def plot(
        self, ax: "Panels | None" = None, *, level: float = 0.95, term: str | None = None, contrast: str | None = None
    ) -> "Panels":
        """A term's hazard ratio against each γ, with the prior beneath.

        Args:
            ax: Matplotlib axes, one for each γ; by default a new figure.
            level: Of the band.
            term: The coefficient; by default the first.
            contrast: What to call it; by default its term.

        Returns:
            The axes, or an array of them.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.plot(term="arm").get_ylabel()
            'Hazard ratio for arm'
        """
        from jaxsurv.engines.bayes import draw_effect

        name, belief = self.terms[0 if term is None else find_term(term, self.terms)], self._belief

        def given(place: int, value: float) -> pd.Series:
            gammas = np.where(np.arange(len(belief.prior.levels)) == place, value, belief.gammas)
            fit = dataclasses.replace(self, **belief._replace(gammas=gammas).analysed())
            return fit.summary(level, exponentiate=True).loc[name]

        curves, many = [], belief.prior.draw(4000, belief.study.bayesian.fitted.seed)
        for place, label in enumerate(belief.prior.names()):
            low, high = np.quantile(many[:, place], [0.005, 0.995])
            grid = np.linspace(min(low, 0) - 0.25, max(high, 0) + 0.25, 9)
            curves.append((label, pd.DataFrame([given(place, value) for value in grid], index=grid), many[:, place]))
        return draw_effect(curves, self.summary(level, exponentiate=True).loc[name], contrast or name, ax)

    def plot_priors(
        self, priors: Mapping[str, Priors], term: str, ax: "Axes | None" = None, *, level: float = 0.95
    ) -> "Axes":
        """A forest plot of `compare_priors`.

        Args:
            priors, term, level: As in `compare_priors`.
            ax: Matplotlib axes; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.plot_priors({"Independent": 0, "Elicited": options["prior"]}, "arm").get_xlabel()
            'Hazard ratio for arm (95% credible interval)'
        """
        from jaxsurv.results import forest, literal

        label = f"Hazard ratio for {literal(term)} ({100 * level:g}% credible interval)"
        return forest(self.compare_priors(priors, term, level), label, True, ax)

    def plot_fit(self, by: Columns | None = None, ax: "Axes | None" = None) -> "Axes":
        """The model's curve before censoring, over Kaplan-Meier's. They should agree unless censoring is dependent.

        Args:
            by: The columns that make the groups; by default there is one.
            ax: Matplotlib axes; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> import jaxsurv as js
            >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
            >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
            >>> fit.plot_fit(by="arm").get_ylabel()
            'Survival probability'
        """
        from jaxsurv.engines.bayes import draw_fit

        return draw_fit(self._belief.study.bayesian.fitted, read_columns("by", by), ax)

    def _footer(self) -> list[str]:
        return [self._assumption(), *super()._footer()]
