"""The analytic engine in plain NumPy, with Breslow's ties: every dropout is written out at every event time."""

import numpy as np
from scipy import optimize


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


def published_hazard(data, weight):
    """Return the times of the steps, each subject's hazard at each, and how long they are followed."""
    x, time, event = data[["arm", "x"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy() == 1
    times = np.unique(time[event])
    at_risk, dying = time[:, None] >= times, event[:, None] & (time[:, None] == times)
    beta, jumps = _cox(x, weight[:, None] * at_risk, weight[:, None] * dying)
    return times, np.exp(x @ beta)[:, None] * jumps, data["end"].to_numpy()


def default_hazard(data, weight):
    """Return the same with a baseline for each arm, the product-limit jumps, and half an event after the last."""
    arm, x, time, event = (data[name].to_numpy() for name in ("arm", "x", "time", "event"))
    sets = [
        (own, at, (arm == own) & (time >= at), (arm == own) & (time == at) & (event == 1))
        for own in (0, 1)
        for at in np.unique(time[(arm == own) & (event == 1)])
    ]

    def efrons_score(beta):
        score, risk = 0, weight * np.exp(beta * x)
        for _, _, present, dying in sets:
            staying = risk * (present - np.outer(np.arange(dying.sum()) / dying.sum(), dying))
            score += weight @ (x * dying) - weight[dying].mean() * np.sum(staying @ x / staying.sum(axis=1))
        return score

    rate, steps = np.exp(optimize.brentq(efrons_score, -3, 3, xtol=1e-15) * x), []
    for own in (0, 1):
        mine = [
            (at, weight @ dying, *(weight @ (rate * each) for each in (present, dying)))
            for a, at, present, dying in sets
            if a == own
        ]
        steps += [(own, at, -events / dead * np.log(max(1 - dead / risk, 0.001))) for at, events, risk, dead in mine]
        one_event = sum(events / risk for _, events, risk, _ in mine) / event[arm == own].sum()
        steps += [
            (own, at, one_event / 32)
            for at in np.linspace(mine[-1][0], time[arm == own].max(), 17)[1:]
            if at > mine[-1][0]
        ]
    times = np.unique([at for _, at, _ in steps])
    hazard = sum(np.outer(rate * (arm == own), jump * (times == at)) for own, at, jump in steps)
    return times, hazard, np.minimum(data["end"], data.groupby("arm")["time"].transform("max")).to_numpy()


def expected_estimates(data, gamma, weight, tau, model):
    """The log hazard ratio for arm given x, and the difference in RMST."""
    x, time, event = data[["arm", "x"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy() == 1
    times, hazard, end = model(data, weight)
    at_risk, dying = 1.0 * (time[:, None] >= times), 1.0 * (event[:, None] & (time[:, None] == times))
    later = ~event[:, None] & (times > time[:, None]) & (times <= end[:, None])
    steps = later * np.exp(gamma)[:, None] * hazard
    before = later * np.exp(steps - steps.cumsum(axis=1))
    at_risk, dying = weight[:, None] * (at_risk + before), weight[:, None] * (dying - before * np.expm1(-steps))
    widths, areas = np.diff(np.minimum([0, *times, np.inf], tau)), []
    for arm in (0, 1):
        hazard = dying[x[:, 0] == arm].sum(axis=0) / np.maximum(at_risk[x[:, 0] == arm].sum(axis=0), 1e-300)
        areas.append(np.append(1, np.cumprod(1 - hazard)) @ widths)
    return np.array([_cox(x, at_risk, dying)[0][0], areas[1] - areas[0]])
