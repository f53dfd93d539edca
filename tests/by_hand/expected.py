"""The analytic engine in plain NumPy, with Breslow's ties: every dropout written out at every event time."""

import numpy as np


def _cox(x, at_risk, dying):
    """From (subjects, times) tables of weights."""
    beta = np.zeros(x.shape[1])
    for _ in range(30):
        risk = at_risk * np.exp(x @ beta)[:, None]
        shares, events = risk / risk.sum(axis=0), dying.sum(axis=0)
        means = shares.T @ x
        information = x.T @ (x * (shares @ events)[:, None]) - means.T @ (means * events[:, None])
        beta = beta + np.linalg.solve(information, dying.sum(axis=1) @ x - events @ means)
    return beta, events / risk.sum(axis=0)


def expected_estimates(data, gamma, weight, tau):
    """The log hazard ratio for arm given x, and the difference in RMST."""
    x, time, event = data[["arm", "x"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy() == 1
    times = np.unique(time[event])
    at_risk, dying = 1.0 * (time[:, None] >= times), 1.0 * (event[:, None] & (time[:, None] == times))
    beta, jumps = _cox(x, weight[:, None] * at_risk, weight[:, None] * dying)
    later = ~event[:, None] & (times > time[:, None]) & (times <= data["end"].to_numpy()[:, None])
    steps = later * np.exp(x @ beta + gamma)[:, None] * jumps
    before = later * np.exp(steps - steps.cumsum(axis=1))
    at_risk, dying = weight[:, None] * (at_risk + before), weight[:, None] * (dying - before * np.expm1(-steps))
    widths, areas = np.diff(np.minimum([0, *times, np.inf], tau)), []
    for arm in (0, 1):
        hazard = dying[x[:, 0] == arm].sum(axis=0) / np.maximum(at_risk[x[:, 0] == arm].sum(axis=0), 1e-300)
        areas.append(np.append(1, np.cumprod(1 - hazard)) @ widths)
    return np.array([_cox(x, at_risk, dying)[0][0], areas[1] - areas[0]])
