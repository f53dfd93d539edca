"""An estimand's value under each posterior draw of the model, through which priors and a user's model reach it."""

import copy
import dataclasses

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.assumptions import Proportional
from jaxsurv.core import FrameSubjects, Terms
from jaxsurv.errors import DataError, spelt

REPEATS = 16
"""How many cohorts are simulated from each draw. Their uniforms are evenly spaced, so little noise is left."""


def as_they_were(assumed: Proportional, subjects: FrameSubjects) -> Proportional:
    """Return the assumption that all these dropouts keep the hazard that they had."""
    layout = assumed.layout
    baselines = layout.baselines._replace(after=layout.baselines.groups.codes[: subjects.cohort.time.size])
    kept = layout._replace(baselines=baselines, after=None, move=None)
    return Proportional(subjects, kept, assumed.baseline, tail=assumed.tail)


def from_the_start(kept: Proportional, landmark: float | None) -> Proportional:
    """Return the assumption under which everyone's whole outcome is drawn, up to the last time that was observed."""
    subjects = copy.copy(kept.subjects)
    cohort = subjects.cohort
    if cohort.subject is not None or kept.layout.extra is not None:
        raise DataError(
            "With covariates that change in time, the model does not say what a whole follow-up would be. So its "
            "priors, and a model of your own, can reach only a hazard ratio that has the model's own terms. Ask for "
            f"that, or leave out {spelt('model')} and the priors."
        )
    real, last = cohort.weight > 0, max(cohort.time.max(), landmark or 0.0)
    time = 0 * cohort.time if cohort.entry is None else cohort.entry
    subjects.cohort = dataclasses.replace(cohort, time=time, status=0 * cohort.status, end=last * real, imputed=real)
    return kept._replace(subjects=subjects, tail="constant")


def balanced(offsets: Floats, terms: Terms, rows: int) -> Floats:
    """Remove from (draws, causes, subjects) offsets the part that lines up with the model's own factors.

    Curves would otherwise compare the sites that each arm happened to get, and know nothing of the doubt that adds.
    """
    matrix = np.asarray(terms.matrix)[:rows]
    factors = matrix[:, ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)]
    factors, offsets = factors - factors.mean(axis=0), offsets.copy()
    offsets[..., :rows] -= offsets[..., :rows] @ np.linalg.pinv(factors).T @ factors.T
    return offsets


def smoothed(values: Floats) -> tuple[Floats, Floats]:
    """Turn (draws, scenarios, terms) values into a mixture of normals that has their mean and their covariance.

    It returns the normals' means, and the covariance that they share in each scenario.
    """
    share, centred = len(values) ** -0.4, values - values.mean(axis=0)  # Scott's rule for the width of a kernel
    covariance = np.einsum("dsa,dsb->sab", centred, centred) / len(values)
    return values - (1 - np.sqrt(1 - share)) * centred, share * covariance
