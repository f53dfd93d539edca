"""The imputation engine where covariates are missing: each imputation draws them first, and then the times."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats, Rows
from jaxsurv.core import Estimator, FrameSubjects, Prepared, Report, Shift, Tally
from jaxsurv.data import listing, plural
from jaxsurv.engines.imputation._chains import Chains, run_chains
from jaxsurv.engines.imputation._engine import ImputationEngine, Piece, Question
from jaxsurv.engines.imputation._gaps import Gap, patterns
from jaxsurv.engines.imputation._resampler import Resampler
from jaxsurv.errors import gathering_warnings, warn
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.runtime import Chunk, require_memory


class CovariateEngine(ImputationEngine):
    """Each imputation has an engine of its own, for its own covariates. `filled` has stand-ins in the gaps."""

    def __init__(
        self, filled: FrameSubjects, gaps: Sequence[Gap], prepare: Callable[[FrameSubjects], Prepared], **options: Any
    ) -> None:
        self._options: dict[str, Any] = options | {"chunk_size": 1}
        super().__init__(filled, prepare(filled), **self._options)
        self.gaps, self._prepare = gaps, prepare
        self._estimators: tuple[Estimator | None, list[Estimator]] = None, []
        needed = 8 * self.m * len(filled) * (6 * len(filled.terms().names) + 30)
        require_memory(needed, f"Imputing the covariates {self.m:,} times", "Lower `m`.")

    @cached_property
    def _chains(self) -> Chains:
        self._resampler.begin(1)
        return run_chains(self.subjects, self.gaps, self.m, self._options["seed"], self._label)

    def covariates(self) -> Callable[[int], dict[str, object]]:
        """Return the function from an imputation's number to the incomplete columns, as it fills them."""
        chosen = list(zip(self.gaps, self._chains.chosen, strict=True))
        return lambda j: {gap.name: gap.filled(places[j]) for gap, places in chosen}

    @cached_property
    def _engines(self) -> list[ImputationEngine]:
        every = [self.subjects.with_columns(self.covariates()(j)) for j in range(self.m)]
        with gathering_warnings():  # the stand-ins have given these already
            return [ImputationEngine(each, self._prepare(each), **self._options) for each in every]

    def _task(self, question: Question) -> Callable[[Chunk], Piece]:
        asked, own = self._estimators
        if asked is not question.estimator:
            engines = self._engines
            with gathering_warnings():
                own = [question.estimator.again(engine.subjects) for engine in engines]
            self._estimators = question.estimator, own
        return lambda chunk: self._engines[chunk.members[0]]._task(question._replace(estimator=own[chunk.members[0]]))(
            chunk
        )

    def _begin(self) -> None:
        for engine in self._engines:
            engine._begin()

    def _outcomes(
        self, chunk: Chunk, shift: Shift, scenario: Floats, rows: Rows, keep: bool = True
    ) -> tuple[Outcomes, list[Tally]]:
        return self._engines[chunk.members[0]]._outcomes(chunk, shift, scenario, rows, keep)

    def _resamplers(self) -> list[Resampler]:
        return [engine._resampler for engine in self._engines]

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        every = [found for engine in self._engines if (found := engine.effects(cause)) is not None]
        if not every:
            return None
        return every[0].assign(log_hazard_ratio=np.mean([each["log_hazard_ratio"] for each in every], axis=0))

    def report(self, tallies: Sequence[Tally] | None) -> Report:
        (entries, notes), chains, table = super().report(tallies), self._chains, patterns(self.gaps)
        each = listing([f"{gap.name} ({gap.arrays.rows.size:,}; {gap.method})" for gap in self.gaps], 12)
        incomplete = int(table.iloc[:, -1] @ table.iloc[:, :-1].any(axis=1))
        state = f"had not settled after {chains.sweeps}" if chains.unsettled else f"settled within {chains.sweeps}"
        note = (
            f"Covariates are imputed for {plural(incomplete, 'subject')}, as missing at random and compatibly with the "
            f"Cox model: {each}. The chains {state} sweeps."
        )
        if chains.unsettled:
            warn(
                f"The chains for the missing covariates {state} sweeps, in {listing(chains.unsettled)}: the data say "
                "too little about them, and the result may be biased. Remove a covariate that is mostly missing."
            )
        found = {"missing_patterns": table, "chain_sweeps": chains.sweeps, "chains_settled": not chains.unsettled}
        return Report({**entries, **found}, (note, *notes))
