"""How far a variance among few clusters is to be trusted, which depends on how many lie on each side of a contrast."""

from collections.abc import Sequence

from jaxsurv.arrays import AnyArray
from jaxsurv.core import FEWEST_CLUSTERS, Estimator, last_rows, standing_for_units
from jaxsurv.data import plural
from jaxsurv.errors import DataError
from jaxsurv.numerics import FewClusters, group_sums


def _effective_count(estimator: Estimator, rows: AnyArray, name: str) -> AnyArray:
    """Return how many clusters of equal size these rows are worth, by Kish's formula. It is at least 2."""
    xp, cohort = estimator.subjects.xp, estimator.subjects.cohort
    sizes = group_sums(cohort.weighting.weighed(last_rows(cohort)) * rows, cohort.cluster, rows.size)
    if estimator.subjects.sample is not None and 0 < (count := xp.count_nonzero(sizes)) < FEWEST_CLUSTERS / 2:
        raise DataError(
            f"{name} lies in only {plural(count, 'cluster')}, which cannot show how clusters vary. It needs at least "
            f"{FEWEST_CLUSTERS // 2}."
        )
    return xp.maximum(sizes.sum() ** 2 / xp.maximum(sizes @ sizes, 1e-300), 2.0)


def few_clusters(estimator: Estimator, by: Sequence[str]) -> FewClusters | None:
    """Return each term's correction, if there are clusters. It is Bell and McCaffrey's for a difference of means.

    A term that has no sides is taken for one group's own value, with the groups of `by` in turn.
    """
    xp, cohort = estimator.subjects.xp, estimator.subjects.cohort
    if cohort.cluster is None:
        return None
    total, corrections = standing_for_units(cohort).sum(), []
    for place, term in enumerate(estimator.quantity.terms):
        if (sides := estimator.sides(place)) is None:
            groups = estimator.subjects.groups(by)
            parts = [(groups.codes == place % groups.count, groups.name(place % groups.count))]
        else:
            parts = [(sides == side, f"One side of the contrast {term}") for side in (1, -1)]
        counts = xp.stack([_effective_count(estimator, *part) for part in parts])
        variance = xp.sum(1 / counts)
        corrections.append(
            [variance / xp.sum((counts - 1) / counts**2), variance**2 / xp.sum(1 / (counts**2 * (counts - 1)))]
        )
    inflation, df = xp.asarray(corrections).T
    return FewClusters(xp.maximum(inflation, total / (total - 2)), xp.minimum(df, total - 2))
