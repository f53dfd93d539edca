"""Whose hazard γ multiplies, and by how much."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxsurv.arrays import Codes, Flags, Floats
from jaxsurv.core._follow_up import read_loading
from jaxsurv.core._frame_subjects import FrameSubjects
from jaxsurv.core._profile import Profile
from jaxsurv.data import PerSubject, label, show
from jaxsurv.errors import DataError
from jaxsurv.runtime import pad


@dataclass(frozen=True)
class Shift:
    """A scenario has a γ for each row of `loadings`, and in it subject i gets offset[i] + Σ γ × loadings[:, i]."""

    offset: Floats
    loadings: Floats
    profile: Profile | None = None
    swept: bool = True
    """False if the loadings are themselves each subject's γ."""

    @classmethod
    def read(
        cls,
        subjects: FrameSubjects,
        applies_to: Sequence[PerSubject],
        gamma_offset: PerSubject = 0,
        profile: Profile | None = None,
    ) -> "Shift":
        """With a γ for each of `applies_to`."""
        sample, follow_up, size = subjects.sample, subjects.follow_up, subjects.cohort.time.size
        offset = follow_up.of_imputed("gamma_offset", gamma_offset, sample)
        loadings = np.stack([read_loading(each, sample, follow_up) for each in applies_to])
        return cls(pad(offset, size), pad(loadings, size), profile)

    @classmethod
    def fixed(cls, subjects: FrameSubjects, gamma: PerSubject, profile: Profile | None = None) -> "Shift":
        """Each subject's own γ, which is what they get in the scenario `ONCE`."""
        values = subjects.follow_up.of_imputed("gamma", gamma, subjects.sample)
        if profile is not None:
            problem = f"{label('gamma', gamma)} is infinite"
            subjects.sample.table.refuse(np.isinf(values), problem, "With a profile it must be finite.")
        size = subjects.cohort.time.size
        return cls(np.zeros(size), pad(values, size)[None], profile, swept=False)

    def by_level(self, codes: Codes, levels: int) -> "Shift":
        """The same subjects, with a γ of its own for each level."""
        own = pad(codes, self.offset.size) == np.arange(levels)[:, None]
        return dataclasses.replace(self, loadings=self.loadings[0] * own)

    def require_finite(self, gammas: Floats) -> None:
        """A profile cannot multiply an infinite γ."""
        if self.profile is not None and np.isinf(gammas).any():
            raise DataError("With a profile, `gammas` must be finite. Sweep the infinite ones without it.")

    @property
    def takers(self) -> Flags:
        """For each γ of a scenario, the subjects whom it moves."""
        return (self.loadings != 0) & np.isfinite(self.offset)

    @property
    def shifted(self) -> int:
        """How many subjects some γ moves."""
        return int(np.count_nonzero(self.takers.any(axis=0)))

    def scaled(self, scenario: Floats) -> Floats:
        """The part that is not the offset. A loading of 0 wins over an infinite γ."""
        return (np.where(self.loadings != 0, scenario[..., None], 0.0) * self.loadings).sum(axis=-2)

    def gammas(self, scenario: Floats) -> Floats:
        """Each subject's γ, for one scenario or several. An infinite offset wins over any shift."""
        return self.offset + np.where(np.isinf(self.offset), 0.0, self.scaled(scenario))

    def of_shifted(self, scenario: Floats) -> Floats:
        """The γ of those who are shifted, their offset included."""
        return self.gammas(scenario)[self.takers.any(axis=0)]

    def describe(self, imputed: Flags) -> str:
        """A `fixed` shift in words, such as "γ = 2" or "γ from 0 to 2"."""
        values = self.loadings[0, imputed]
        low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
        size = f"γ = {show(low)}" if low == high else f"γ from {show(low)} to {show(high)}"
        return size + (self.profile.describe() if self.profile else "")


ONCE = np.ones((1, 1))
"""The only scenario of a fixed shift."""
