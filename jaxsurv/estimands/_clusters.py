"""How far a variance among few clusters is to be trusted, by Bell and McCaffrey's reasoning for a linear model.

A cluster's residuals lack the share of its variation that the fit took up, which is its leverage. The specification's
section "Adjusted curves and clusters" gives the formulas.
"""

from collections.abc import Sequence

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Estimator, Regression, Subjects, last_rows
from jaxsurv.errors import DataError
from jaxsurv.numerics import FewClusters, group_sums

_FEWEST_DEGREES = 1.5
"""A group of three like clusters has 2 degrees of freedom, and one of two has 1."""


def _corrections(subjects: Subjects, model: Regression) -> FewClusters:
    """Return the correction for each of the model's chosen coefficients."""
    xp, cohort, (columns, places, strata) = subjects.xp, subjects.cohort, model
    weight, cluster, size = cohort.weighting.weighed(last_rows(cohort)), cohort.cluster, cohort.time.size
    per_row, cells = xp.zeros(size), cluster
    if strata is not None:
        per_row = 1 / xp.maximum(group_sums(weight, strata.codes, strata.count), 1e-300)[strata.codes]
        totals = group_sums(weight[:, None] * columns, strata.codes, strata.count)
        columns = columns - totals[strata.codes] * per_row[:, None]
        cells = xp.asarray(cluster, int) * strata.count + strata.codes
    cells = xp.searchsorted(xp.sort(cells), cells)
    inverse, found = xp.linalg.pinv(columns.T @ (weight[:, None] * columns), 1e-10, hermitian=True), []
    for place in places:
        pull = columns @ inverse[place]
        share = group_sums(weight * pull**2, cluster, size)
        moments = group_sums((weight * pull)[:, None] * columns, cluster, size)
        in_strata = weight * pull * group_sums(weight * pull, cells, size)[cells] * per_row
        taken = xp.sum(moments @ inverse * moments, axis=1) + group_sums(in_strata, cluster, size)
        total = xp.maximum(share.sum(), 1e-300)
        share, kept = share / total, xp.maximum((share - taken) / total, 1e-15)
        found.append([share.sum() / kept.sum(), 1 / xp.maximum(xp.sum(share**3 / kept), 1e-300)])
    return FewClusters(*xp.asarray(found).T)


def few_clusters(estimator: Estimator, by: Sequence[str]) -> FewClusters | None:
    """Return each term's correction, if there are clusters. Refuse a term that rests on one or two.

    Terms that are no contrasts are taken as the own values of the groups of `by`, in turn. If their number does not
    allow that, each gets the largest correction of any group.
    """
    subjects, names = estimator.subjects, estimator.quantity.terms
    if subjects.cohort.cluster is None:
        return None
    xp, groups, model = subjects.xp, subjects.groups(by), estimator.as_regression()
    own: AnyArray = np.arange(groups.count)
    inflation, df = _corrections(subjects, model or Regression(1.0 * (groups.codes[:, None] == own), own, None))
    for place in np.flatnonzero(df < _FEWEST_DEGREES).tolist() if subjects.sample is not None else ():
        raise DataError(
            f"The estimate for {names[place] if model else groups.name(place)} rests on only one or two clusters, "
            "which cannot show how clusters vary. Each group that it compares needs at least three, and none of those "
            "may hold most of its subjects."
        )
    if model is None and len(names) % groups.count:
        return FewClusters(xp.full(len(names), inflation.max()), xp.full(len(names), df.min()))
    return FewClusters(*(xp.resize(values, len(names)) for values in (inflation, df)))
