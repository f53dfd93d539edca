"""The public fits and summaries, against R's survival package and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import kernels
from tests.support import close, reference_data, refused

pytestmark = pytest.mark.usefixtures("x64")

DATA = reference_data("tied").assign(one=1.0)
X, TIME, EVENT, W = (DATA[name].to_numpy(float) for name in (["arm", "x"], "time", "event", "w"))
ROWS, ONES = len(DATA), np.ones(len(DATA))
LATE = {"strata": DATA["site"], "entry": np.floor(TIME * (np.arange(1, ROWS + 1) % 3) / 3)}
UPPER = np.triu_indices(2)

# coxph(Surv(entry, time, event) ~ arm + x + strata(site), weights=, cluster=row), or with no entry and no strata:
# the coefficients, the upper triangles of the naive and the robust variance, and the log likelihood.
COXPH = {
    ("efron", "one", False): (
        [-0.95169402322, 0.51992715205],
        [0.07433716587, -0.014059334474, 0.020295626072],
        [0.066930463372, -0.010481898698, 0.016555809387],
        -238.4299232,
    ),
    ("efron", "one", True): (
        [-0.91259811378, 0.34479523913],
        [0.075887967038, -0.010391830275, 0.019603504001],
        [0.059516836055, -0.0058534788754, 0.015374189431],
        -149.291202796,
    ),
    ("efron", "w", True): (
        [-1.0179682618, 0.31658343859],
        [0.047640660443, -0.0058577964484, 0.010629549591],
        [0.074123837594, 0.00078833321248, 0.018873489535],
        -311.156987174,
    ),
    ("efron", "k", True): (
        [-1.2129097301, 0.50005683465],
        [0.035190532978, -0.0061647868409, 0.0081490453659],
        [0.056717299766, -0.0037547654403, 0.013323038884],
        -461.305668845,
    ),
    ("breslow", "one", True): (
        [-0.79990219942, 0.30873532395],
        [0.074739227231, -0.010071587062, 0.018874219788],
        [0.044219785157, -0.0049398806847, 0.010890362221],
        -160.194254221,
    ),
    ("breslow", "w", True): (
        [-0.88268650656, 0.29437291034],
        [0.046643374115, -0.0057732600582, 0.01035321691],
        [0.055130973418, -0.00072410145807, 0.014116102658],
        -330.146823684,
    ),
    ("breslow", "k", True): (
        [-1.0342599689, 0.42291824909],
        [0.034787494904, -0.0057727906517, 0.0077650014972],
        [0.041263595049, -0.0037033842745, 0.009712389905],
        -495.161069812,
    ),
}
# survreg(Surv(time, event) ~ arm + x, weights=w): the coefficients, their variances, and the log scale.
SURVREG = {
    "weibull": (
        [1.2761989042, 0.83031262533, -0.42635188419],
        [0.0079676181318, 0.024403432069, 0.0064296807002],
        -0.32338136509,
    ),
    "exponential": ([1.2511319779, 0.97632212095, -0.50328914005], [0.015034581338, 0.043660891197, 0.010771144873], 0),
    "lognormal": (
        [0.96420535508, 0.67148553066, -0.36692319922],
        [0.0095163138315, 0.023214620164, 0.0055054134113],
        -0.17017546483,
    ),
    "loglogistic": (
        [0.95792532752, 0.6850237521, -0.39482637405],
        [0.0093951920574, 0.024338077822, 0.0056341847676],
        -0.69295217449,
    ),
}


def flat(fit):
    return jnp.concatenate([jnp.ravel(part) for name, part in fit._asdict().items() if name != "status"])


def agrees_with_differences(function, *at, step=1e-5):
    """Forward and reverse mode, along a random direction in all the arguments at once."""
    random = np.random.default_rng(0)
    direction = tuple(random.normal(size=each.shape) for each in at)
    ahead, behind = (function(*(x + h * d for x, d in zip(at, direction, strict=True))) for h in (step, -step))
    slope = (ahead - behind) / (2 * step)
    close(jax.jvp(function, at, direction)[1], slope, 1e-6)
    mix = random.normal(size=slope.shape)
    back = jax.vjp(function, *at)[1](jnp.asarray(mix))
    close(sum(np.vdot(each, d) for each, d in zip(back, direction, strict=True)), np.vdot(mix, slope), 1e-6)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.long] * (c[0] == "breslow")) for c in COXPH], ids=str
)
def test_cox_and_its_gradient_in_the_weights_equal_r(case):
    (ties, column, late), (coefficients, naive, robust, likelihood) = case, COXPH[case]
    weights = DATA[column].to_numpy(float)
    options = {"ties": ties, "weight_type": "sampling" if column == "k" else None} | (LATE if late else {})
    fit = kernels.fit_cox(X, TIME, EVENT, weights, **options)
    close(fit.coefficients, coefficients)
    close(fit.covariance[UPPER], naive)
    dfbeta = jax.jacrev(lambda w: kernels.fit_cox(X, TIME, EVENT, w, **options).coefficients)(weights) * weights
    close((dfbeta @ dfbeta.T)[UPPER], robust)
    close(kernels.cox_log_likelihood(fit.coefficients, X, TIME, EVENT, weights, **options), likelihood)


def test_a_batch_of_counts_equals_repeated_rows():
    random = np.random.default_rng(0)
    counts, order = random.multinomial(ROWS, ONES / ROWS, 2), random.permutation(ROWS)
    fits = jax.jit(jax.vmap(lambda w: kernels.fit_cox(X[order], TIME[order], EVENT[order], w)))(counts[:, order])
    for place, each in enumerate(counts):
        rows = np.repeat(np.arange(ROWS), each)
        close(fits.coefficients[place], kernels.fit_cox(X[rows], TIME[rows], EVENT[rows]).coefficients)


@pytest.mark.long
def test_cox_derivatives_equal_finite_differences():
    agrees_with_differences(lambda x, w: flat(kernels.fit_cox(x, TIME, EVENT, w, **LATE)), X, W)
    agrees_with_differences(jax.grad(lambda w: kernels.fit_cox(X, TIME, EVENT, w).coefficients[0]), W)


@pytest.mark.parametrize("dist", SURVREG)
def test_aft_equals_r(dist):
    fit, (coefficients, variances, log_scale) = kernels.fit_aft(X, TIME, EVENT, W, dist), SURVREG[dist]
    close([*fit.coefficients, *jnp.diag(fit.covariance), fit.log_scale], [*coefficients, *variances, log_scale])


@pytest.mark.long
@pytest.mark.parametrize("dist", SURVREG)
def test_aft_derivatives_equal_finite_differences(dist):
    agrees_with_differences(lambda x, time, w: flat(kernels.fit_aft(x, time, EVENT, w, dist)), X, TIME, W)


@pytest.mark.long
@pytest.mark.parametrize("fit", [lambda *given: kernels.fit_cox(*given, ties="breslow"), kernels.fit_aft])
def test_rows_of_weight_0(fit):
    """They change nothing however wild they are, and the derivative is that of letting them in."""
    weights, wild = np.where(np.arange(ROWS) < 10, 0.0, W), X + 1e200 * (np.arange(ROWS) == 0)[:, None]
    close(flat(fit(wild, TIME, EVENT, weights)), flat(fit(X[10:], TIME[10:], EVENT[10:], W[10:])))
    in_x, in_weights = jax.grad(lambda x, w: flat(fit(x, TIME, EVENT, w)).sum(), (0, 1))(wild, weights)
    assert np.isfinite(in_x).all() and not in_x[:10].any() and np.isfinite(in_weights).all()
    values = [flat(fit(wild, TIME, EVENT, weights + 1e-7 * (np.arange(ROWS) == k))).sum() for k in (-1, 1, 2, 3)]
    close(in_weights[1:4], (np.array(values[1:]) - values[0]) / 1e-7, 1e-5)


@pytest.mark.parametrize("fit", [kernels.fit_cox, kernels.fit_aft])
def test_units_do_not_matter_and_a_failure_cannot_pass_for_a_fit(fit):
    scaled = fit(X * 1e6 + 1e9, TIME, EVENT, W * 1e-14)
    close(scaled.coefficients[-2:] * 1e6, fit(X, TIME, EVENT, W).coefficients[-2:])
    for x, event in ((X, EVENT * X[:, 0]), (X[:, [1, 1]], EVENT), (X * [1, 0], EVENT), (X, 0 * EVENT)):
        failed = fit(x, TIME, event, W)
        assert failed.status == kernels.Status.SINGULAR and np.isnan(flat(failed)).all()
    assert fit(X, TIME, EVENT, 0 * W).status == kernels.Status.SINGULAR


def test_bad_input():
    for fact, options in (
        ("not negative", {"weights": -W}),
        ("`strata` has shape", {"strata": [1, 2]}),
        ("`strata` has a missing", {"strata": DATA["site"].mask(DATA["arm"] == 1)}),
        ("after the row's time", {"entry": TIME + 1}),
        ("not yet at risk", {"entry": TIME}),
    ):
        with refused(fact):
            kernels.fit_cox(X, TIME, EVENT, **options)
    with refused("column of ones"):
        kernels.fit_aft(np.column_stack([ONES, X]), TIME, EVENT)
    traced = jax.jit(kernels.fit_cox)(X, TIME, EVENT + 1)
    assert traced.status == kernels.Status.INVALID and np.isnan(traced.coefficients).all()


def test_kaplan_meier_and_its_robust_error_equal_r():
    """summary(survfit(Surv(time, event) ~ 1, weights=w, robust=TRUE), times=c(1, 2.5, 6))"""
    times = np.array([6, 0.5, 1, 2.5])
    close(kernels.kaplan_meier(TIME, EVENT, times, W), [0.30017500656, 1, 0.80375318066, 0.5808291045])
    changes = jax.jit(jax.jacrev(lambda w: kernels.kaplan_meier(TIME, EVENT, times, w)))(W) * W
    close(np.linalg.norm(changes, axis=1), [0.057854650315, 0, 0.044138287795, 0.056898651126])


def test_kaplan_meier_at_a_weight_of_0_and_a_curve_of_0():
    """With no censoring, S(1.5) is (w₂ + w₃) / (w₁ + w₂ + w₃)."""
    slopes = jax.jit(jax.jacrev(lambda w: kernels.kaplan_meier([1, 2, 3], 1, [1.5, 9], w)))(np.array([0.0, 1, 3]))
    close(slopes, [[-0.25, 0, 0], [0, 0, 0]])


def test_pool_by_hand():
    estimates, variances = np.array([1.0, 2, 6]), np.array([1.0, 2, 3])
    pooled = kernels.pool(estimates, variances)
    close([pooled.estimate, pooled.variance, pooled.df], [3, 2 + 7 * 4 / 3, 2 * (1 + 2 / (7 * 4 / 3)) ** 2])
    close(jax.jit(jax.grad(lambda q: kernels.pool(q, variances).variance))(estimates), (estimates - 3) * 4 / 3)
    both = kernels.pool(np.outer(estimates, [1, 2]), variances[:, None, None] * np.array([[1, 0.5], [0.5, 4]]))
    close(both.variance, pooled.variance * np.array([1, 4]))
    with refused("at least 2"):
        kernels.pool([1.0], [1.0])
    with refused("`status`"):
        kernels.pool([1.0, np.nan], [1.0, 1.0])
