"""One model before censoring, and its posterior, which is sampled when it is first needed."""

from dataclasses import dataclass
from functools import cached_property

import jax

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Report
from jaxsurv.engines.bayes._model import OwnModel, SurvivalModel
from jaxsurv.engines.bayes._sampling import (
    Posterior,
    Program,
    Sampler,
    measure_chains,
    sample_posterior,
    warn_of_chains,
)
from jaxsurv.estimators.standard import group_seed
from jaxsurv.numerics import HazardParameters


@dataclass(frozen=True, eq=False)
class Sampled:
    """`program` is what is sampled: `model` alone, or the user's `own` model, which calls it."""

    model: SurvivalModel
    own: OwnModel | None
    program: Program
    sampler: Sampler
    seed: int
    progress: bool

    @cached_property
    def posterior(self) -> Posterior:
        return sample_posterior(self.program, self.model.inputs, self.sampler, group_seed(self.seed, 0), self.progress)

    @property
    def total(self) -> int:
        """The draws of all the chains."""
        return self.sampler.chains * self.sampler.draws

    def hazards(self, members: AnyArray, count: int) -> HazardParameters:
        """Some of `count` draws, which are evenly spaced along the chains."""
        chosen = divmod(members.astype(int) * self.total // count, self.sampler.draws)
        return jax.tree.map(lambda leaf: leaf[chosen], self.posterior.hazard)

    @cached_property
    def _checks(self) -> dict[str, float]:
        return measure_chains(self.posterior)

    def report(self) -> Report:
        """It warns of chains that fall short."""
        if self.sampler.inference == "svi":
            note = "The baseline and β are from SVI, a normal approximation: confirm with NUTS."
            return Report({"inference": "svi"}, (note,))
        checks = self._checks
        warn_of_chains(**checks)
        note = (
            f"NUTS: R-hat at most {checks['r_hat']:.3f}, and at least {checks['effective_draws']:,.0f} effective draws."
        )
        return Report({"inference": "nuts", **checks}, (note,))
