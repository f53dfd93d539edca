"""Gray's test."""

import numpy as np
from scipy import special

from jaxsurv.data import Frame, assign_slots, listing, plural, read_sample, real_number, row_counts
from jaxsurv.errors import DataError, in_python, keeps_warnings
from jaxsurv.estimators.standard._competing import describe_cause
from jaxsurv.estimators.standard._logrank import comparable, groups_to_compare
from jaxsurv.numerics import gray_scores
from jaxsurv.results import HypothesisTest, labelled_table
from jaxsurv.runtime import compiled, member, pad, require_memory, to_host

_gray_scores = compiled("groups", effort="least")(gray_scores)


@keeps_warnings
def gray_test(formula: str, data: Frame, *, cause: object = None, rho: float = 0) -> HypothesisTest:
    """Gray's (1988) test that groups share one cumulative incidence of a cause, as in R's `cmprsk::cuminc`.

    Args:
        formula: Such as `"Competing(time, cause, censored=0) ~ arm + strata(site)"`. Every combination of the terms is
            a group. Late entry is refused: `fine_gray` takes it.
        data: A row for each subject.
        cause: The one to compare. It may be left out where there is only one.
        rho: Each time weighs (1 − F(t−))^rho, where F is the groups' common incidence.

    Returns:
        The chi-squared test, with each group's observed and expected events of that cause.

    Example:
        >>> import jaxsurv as js
        >>> round(js.gray_test("Competing(time, cause, censored=0) ~ sex", js.datasets.mgus2(), cause=1).p_value, 4)
        0.2744
    """
    rho = real_number("rho", rho, 0, closed=True)
    sample = read_sample(formula, data, competing=True)
    if sample.start is not None and sample.start.any():
        sample.table.refuse(
            sample.start > 0,
            f"Gray's test takes no late entry, and {sample.outcome.start} is above 0",
            in_python("Use fine_gray(), with the group as its term.", "Use Fine and Gray's model."),
        )
    number, right = sample.cause_number(cause), sample.right
    groups, strata = groups_to_compare(sample, right)
    sample.require_events()
    require_memory(150 * len(sample) * len(groups), f"Comparing {len(groups):,} groups", "Merge some of them.")
    risk, counts = member(assign_slots(sample.time, sample.event, strata.codes).risk, 0), row_counts(len(sample))
    own = sample.status == number
    arrays = pad(own, counts.size), counts, pad(groups.codes, counts.size)
    totals, defined = to_host(_gray_scores(risk, *arrays, rho, groups=len(groups)))
    if not defined or np.linalg.eigvalsh(totals.covariance)[0] < -1e-9 * max(np.abs(totals.covariance).max(), 1):
        raise DataError(
            "Gray's test has no variance here: so few are left at risk that the common incidence reaches 1, or tied "
            "events outnumber a group. Censor everyone at an earlier time, or use Fine and Gray's model."
        )
    free = comparable(totals.covariance, groups)
    score = (totals.observed - totals.expected)[free]
    statistic = float(score @ np.linalg.solve(totals.covariance[np.ix_(free, free)], score))
    by_group = zip(np.bincount(groups.codes), totals.observed, totals.expected, strict=True)
    table = [{"subjects": size, "observed": observed, "expected": expected} for size, observed, expected in by_group]
    return HypothesisTest(
        title="Gray's test of equal cumulative incidence" + (f", rho = {rho:g}" if rho else ""),
        notes=(
            *describe_cause(sample, number, "Other causes compete with it."),
            f"{plural(len(sample), 'subject')}, {plural(int(own.sum()), 'event')}.",
            *([f"Stratified by {listing(right.strata)}."] if right.strata else []),
        ),
        statistic=statistic,
        df=free.size,
        p_value=float(special.chdtrc(free.size, statistic)),
        _counts=labelled_table(groups.labels, table),
    )
