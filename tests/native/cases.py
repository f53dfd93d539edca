"""Random arguments for the kernels, awkward ones among them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.numerics import RiskSets, _decay
from jaxsurv.numerics._donors import DonorSample, Points

DONOR_KINDS = ("plain", "ties", "fractions", "origin", "nobody")
KINDS = (
    "plain",
    "ties",
    "copies",
    "strata",
    "entry",
    "weights",
    "offset",
    "huge",
    "separated",
    "collinear",
    "eventless",
)


def case(seed, kind, rows, terms):
    """Return the arguments of `cox_data`, with every optional one given, and a start."""
    random, slots = np.random.default_rng(seed), 2 * rows + 6
    x = random.normal(size=(rows, terms))
    strata = 3 if kind == "strata" else 1
    each = slots // (strata + 1)  # the last stratum is empty
    opens, first = np.arange(slots) % each == 0, each * random.integers(strata, size=rows)
    time = random.exponential(np.exp(-(2.5 if kind == "huge" else 0.4) * x[:, :1].sum(axis=1)))
    steps = min(3 if kind in ("ties", "copies") else rows, each - 1)
    exit = first + 1 + time.argsort().argsort() * steps // rows
    event = random.random(rows) < (0 if kind == "eventless" else 0.7)
    counts = np.ones(rows) if kind == "plain" else random.poisson(1, rows).astype(float)
    if kind == "copies":
        counts *= 10 ** random.integers(0, 5, rows)
    if kind == "huge":
        x[counts == 0] = 1e6
    if kind == "separated" and terms:
        x[:, -1] = ~event & (random.random(rows) < 0.5)
    if kind == "collinear" and terms > 1:
        x[:, -1] = x[:, 0]
    entry = first + (random.random(rows) * (exit - first) * 0.6 * (kind == "entry")).astype(int)
    weights = random.uniform(0.2, 3, rows) * (random.random(rows) < 0.9) if kind == "weights" else np.ones(rows)
    if kind == "weights":
        counts *= weights > 0
    offset = random.normal(size=rows) * (kind == "offset") + 100 * (kind == "huge")
    start = random.normal(size=terms) * (3 if kind == "huge" else 0.1) / np.sqrt(max(terms, 1))
    return (x, RiskSets(exit.astype(np.int32), event, opens, entry.astype(np.int32)), counts, weights, offset), start


def dropout_case(seed, dropouts, slots, span):
    """Return the `Nodes` of dropouts whose log rates cover this span. Some slots have no jump."""
    random = np.random.default_rng(seed)
    jumps = random.exponential(2 / slots, slots) * (random.random(slots) < 0.8)
    own, last = np.sort(random.integers(0, slots, (2, dropouts), np.int32), axis=0)
    rate = np.exp(random.uniform(-span / 2, span / 2, dropouts))
    return jax.jit(_decay.Nodes.of)(_decay.ProportionalSteps(rate, jumps, jnp.cumsum(jumps), own, last))


def donor_case(seed, rows, kind):
    """The arguments of `draw_until_settled` but the last. Recipients are the donors' own rows, in another order."""
    random = np.random.default_rng(seed)
    position, scores = np.sort(random.normal(size=rows)), random.normal(size=(2, rows))
    counts = random.poisson(1, rows) * (random.random(rows) if kind == "fractions" else 1.0)
    if kind == "ties":
        position, scores = position.round(1), np.sign(scores) * [[1], [seed % 2]]
    if kind == "origin":
        position[: rows // 4], counts[: rows // 4] = -np.inf, 0
    if kind == "nobody":
        counts = 0 * counts
    points, order = Points(position, *scores), random.permutation(rows)
    recipients = Points(*(values[order] for values in points))
    donors, wanted = DonorSample(points, random.random(rows) < 0.6, counts), random.random(rows) < 0.8
    return donors, recipients, wanted, random.normal(1, 1, rows), random.random((rows, 3))
