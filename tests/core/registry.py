"""A simulated registry with a known γ, in each shape that data come in."""

import numpy as np
import pandas as pd

END = 3.0
RATES, EFFECTS = np.array([0.25, 0.15]), np.array([[-0.5, 0.5], [0.3, -0.4]])


def registry(n, seed, gamma=(0.0, 0.0), causes=2, digits=None):
    """Each cause has a constant hazard, which is multiplied by exp γ once a subject has dropped out.

    `full_time` and `full_cause` are what would have been seen with no dropout.
    """
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(0, 2, n), rng.normal(size=n)
    rates = (RATES * np.exp(np.column_stack([arm, x]) @ EFFECTS.T))[:, :causes]
    leaves = rng.exponential(size=n) / (0.12 + 0.12 * arm)
    before = rng.exponential(size=rates.shape) / rates
    after = leaves[:, None] + rng.exponential(size=rates.shape) / (rates * np.exp(gamma[:causes]))
    times = np.where((before.min(axis=1) < leaves)[:, None], before, after)
    full, cause = times.min(axis=1), 1 + times.argmin(axis=1)
    time = np.minimum(np.minimum(full, leaves), END)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "arm": arm,
            "x": x,
            "site": rng.integers(0, 2, n),
            "time": time if digits is None else np.ceil(time * 10**digits) / 10**digits,
            "cause": np.where(time == full, cause, 0),
            "event": time == full,
            "full_time": np.minimum(full, END),
            "full_cause": np.where(full < END, cause, 0),
        }
    )


def late(data, seed):
    """Half enter late, and whoever has left by then is never seen."""
    rng = np.random.default_rng([seed, 1])
    entered = data.assign(entry=rng.uniform(0, 1.5, len(data)) * (rng.random(len(data)) < 0.5))
    return entered[entered["entry"] < entered["time"]]


def split(data, seed):
    """Each subject in two rows, the second ones first."""
    start = data.get("entry", 0.0)
    cut = start + (data["time"] - start) * np.random.default_rng([seed, 2]).uniform(0.1, 0.9, len(data))
    return pd.concat(
        [data.assign(entry=cut), data.assign(entry=start, time=cut, cause=0, event=False)], ignore_index=True
    )


def hidden(data, seed, share=0.3):
    """Some events get the cause 9, more often in arm 1."""
    lost = np.random.default_rng([seed, 3]).random(len(data)) < share * (0.5 + data["arm"])
    return data.assign(cause=data["cause"].mask(lost & data["event"], 9))
