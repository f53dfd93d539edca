"""Six rows, worked with pencil and paper. Below, r is exp(β).

time   1  2  2  3  4  5
event  1  1  1  0  1  0
x      1  1  0  1  0  0

At time 1 the risk set weighs 3r + 3, at time 2 it weighs 2r + 3 and its two events r + 1, and at time 4 it weighs 2.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxsurv as js
from tests.support import close

DATA = pd.DataFrame({"time": [1, 2, 2, 3, 4, 5], "event": [1, 1, 1, 0, 1, 0], "x": [1, 1, 0, 1, 0, 0]})
FORMULA = "Surv(time, event) ~ x"


def denominators(r, ties):
    """Each as (the part from x = 1, the whole). Efron's second one at time 2 loses half of the two events."""
    second = (2 * r, 2 * r + 3) if ties == "breslow" else (1.5 * r, 1.5 * r + 2.5)
    return np.array([(3 * r, 3 * r + 3), (2 * r, 2 * r + 3), second, (0, 2)]).T


def solve(ties):
    if ties == "breslow":
        # 2 = r / (r + 1) + 4r / (2r + 3) reduces to 2r² − 3r − 6 = 0.
        return (3 + np.sqrt(57)) / 4
    return brentq(lambda r: 2 - np.divide(*denominators(r, ties)).sum(), 0.1, 10, xtol=1e-15)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox(ties):
    r = solve(ties)
    part, whole = denominators(r, ties)
    mean = part / whole
    fit = js.cox(FORMULA, DATA, ties=ties)
    close(fit.estimates, [np.log(r)], 1e-12)
    close(fit.log_likelihood, 2 * np.log(r) - np.log(whole).sum(), 1e-12)
    close(fit.covariance, [[1 / (mean * (1 - mean)).sum()]], 1e-10)
    hazard = np.cumsum(1 / whole)[[0, 2, 3]]
    close(fit.baseline_hazard()["cumulative_hazard"], hazard, 1e-12)
    tied_mean = mean[1:3].mean()
    close(fit.residuals("schoenfeld")["x"], [1 - mean[0], 1 - tied_mean, -tied_mean, 0], 1e-12)
    # Under Efron's rule, those who fail at time 2 take only half of its second jump.
    own = hazard[1] - (0.5 / whole[2] if ties == "efron" else 0)
    martingale = [1 - r * hazard[0], 1 - r * own, 1 - own, -r * hazard[1], 1 - hazard[2], -hazard[2]]
    close(fit.residuals("martingale"), martingale, 1e-12)


def test_kaplan_meier():
    curve = js.kaplan_meier("Surv(time, event) ~ 1", DATA)
    table = curve.summary()
    survival = np.array([5 / 6, 1 / 2, 1 / 4])
    close(table["time"], [1, 2, 4])
    close(table["estimate"], survival, 1e-14)
    close(table["std_error"], survival * np.sqrt(np.cumsum([1 / 30, 2 / 15, 1 / 2])), 1e-14)
    close(curve.median()["estimate"], [3])  # flat at one half from 2 to 4
    # The areas after times 1, 2 and 4 are 25/12, 5/4 and 1/4.
    variance = (25 / 12) ** 2 / 30 + (5 / 4) ** 2 * 2 / 15 + (1 / 4) ** 2 / 2
    close(curve.rmst(5)[["estimate", "std_error"]], [[37 / 12, np.sqrt(variance)]], 1e-14)


def test_logrank():
    # x = 1 expects 1/2 at time 1 and 4/5 at time 2, with variances 1/4 and 2 · (2/5)(3/5) · 3/4.
    close(js.logrank(FORMULA, DATA).statistic, (2 - 1.3) ** 2 / (1 / 4 + 9 / 25), 1e-14)
    # With rho = 1, time 2 weighs 5/6.
    close(js.logrank(FORMULA, DATA, rho=1).statistic, (1 / 2 + 1 / 6) ** 2 / (1 / 4 + 1 / 4), 1e-14)


@pytest.mark.parametrize(
    ("options", "jumps"),
    [
        ({"ties": "breslow", "proportional": True}, [2 / 5, 1 / 2]),
        ({"ties": "efron", "proportional": True}, [1 / 5 + 1 / 4, 1 / 2]),
        ({}, [-np.log(3 / 5), -np.log(1 / 2)]),
    ],
)
@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_gamma_imputation_draws_from_the_hazard(options, jumps, gamma):
    # The subject censored at 1.5 meets jumps at times 2 and 4. Groups of one switch the bootstrap off.
    data = pd.DataFrame({"time": [1, 2, 2, 3, 4, 5, 1.5], "event": [1, 1, 1, 0, 1, 0, 0], "id": range(7)})
    m = 20_000
    imputed = js.impute_gamma(
        "Surv(time, event) ~ 1",
        data,
        gamma=gamma,
        where="id == 6",
        end=5,
        tail="zero",
        bootstrap_by="id",
        m=m,
        **options,
    )
    survival = np.exp(-np.exp(gamma) * np.cumsum(jumps))
    chances = np.array([1 - survival[0], survival[0] - survival[1], survival[1]])
    shares = np.array([(imputed.time[:, 6] == time).mean() for time in (2, 4, 5)])
    assert (np.abs(shares - chances) < 4 * np.sqrt(chances * (1 - chances) / m)).all()
    assert (imputed.event[:, 6] == (imputed.time[:, 6] < 5)).all()


def test_rubin():
    # U = 2 and B = 4, so T = 2 + (4/3) 4 = 22/3, r = 8/3 and df = 2 (1 + 3/8)².
    row = js.pool([1, 3, 5], [1, 2, 3]).summary().iloc[0]
    df = 2 * (11 / 8) ** 2
    missing = (8 / 3 + 2 / (df + 3)) / (8 / 3 + 1)
    columns = ["estimate", "std_error", "df", "mc_error", "missing_information"]
    close(row[columns], [3, np.sqrt(22 / 3), df, np.sqrt(4 / 3), missing], 1e-14)
