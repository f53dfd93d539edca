"""Two simulated trials."""

import numpy as np
import pandas as pd

_SUBJECTS = 800
_SOURCE = "Simulated by jaxsurv. No row describes a real person."


def trial() -> pd.DataFrame:
    """A **simulated** trial of 800 subjects, in which the treated and the sicker withdraw more often.

    Nobody in it is real. The treatment's true hazard ratio is 0.7, and censoring is independent given the covariates.

    | Column | Meaning |
    |---|---|
    | `arm` | 0 for control and 1 for treatment |
    | `age`, `severity`, `site` | Baseline covariates |
    | `time`, `event` | Months to the event (1) or to censoring (0) |
    | `reason` | Why follow-up ended: "event", "completed", "withdrew" or "lost" |
    | `end` | Months from entry to the data cut-off, from 24 to 36 |

    Returns:
        A new frame with a row for each subject, which is the same at every call.

    Example:
        >>> import jaxsurv as js
        >>> js.datasets.trial()["arm"].value_counts().tolist()
        [400, 400]
    """
    random = np.random.RandomState(0)  # NumPy promises never to change this generator's stream
    arm = random.permutation(np.arange(_SUBJECTS) % 2)
    age = np.round(random.normal(62, 9, _SUBJECTS))
    severity = np.round(random.normal(0, 1, _SUBJECTS), 2)
    site = random.choice(["A", "B", "C", "D"], _SUBJECTS)
    end = np.round(random.uniform(24, 36, _SUBJECTS), 2)
    risk = np.exp(np.log(0.7) * arm + 0.02 * (age - 62) + 0.5 * severity)
    times = {
        "event": 36 * (random.exponential(size=_SUBJECTS) / risk) ** (1 / 1.2),
        "withdrew": random.exponential(size=_SUBJECTS) / (0.005 * np.exp(0.7 * arm + 0.4 * severity)),
        "lost": random.exponential(size=_SUBJECTS) / 0.003,
    }
    competing = np.stack([*(np.ceil(values * 100) / 100 for values in times.values()), end])
    first = competing.argmin(axis=0)
    frame = pd.DataFrame(
        {
            "id": np.arange(1, _SUBJECTS + 1),
            "arm": arm,
            "age": age,
            "severity": severity,
            "site": site,
            "time": competing.min(axis=0),
            "event": (first == 0).astype(int),
            "reason": np.array([*times, "completed"])[first],
            "end": end,
        }
    )
    frame.attrs["source"] = _SOURCE
    return frame


def pfs() -> pd.DataFrame:
    """A **simulated** trial of progression-free survival, with scans every 6 weeks in one arm and 12 in the other.

    Nobody in it is real. The treatment's true hazard ratio is 0.8, and dropping out is independent of progression.

    | Column | Meaning |
    |---|---|
    | `arm` | "Control", which is scanned more often, or "Active" |
    | `ecog` | Performance status at entry, 0 or 1 |
    | `time`, `event` | Weeks to the scan that showed progression or to death (1), or to the last scan (0) |
    | `left`, `right` | The event lies between these. They are equal for a death, and `right` is missing with no event |
    | `reason` | "progressed", "died", "ongoing", "withdrew" or "new therapy" |
    | `death` | Weeks to death, if that came before the data cut-off |
    | `end` | Weeks to the last scan that was planned before the cut-off |

    Returns:
        A new frame with a row for each of 600 subjects, which is the same at every call.
    """
    random, size = np.random.RandomState(0), 600
    active, ecog = random.permutation(np.arange(size) % 2), random.binomial(1, 0.4, size)
    due = np.where(active, 12, 6)[:, None] * np.arange(1, 17)
    scans, cutoff = np.round(due + random.uniform(-1, 1, due.shape), 1), random.uniform(50, 90, size)
    failure = np.round(40 * (random.exponential(size=size) / np.exp(np.log(0.8) * active + 0.4 * ecog)) ** 0.8, 1)
    sudden = random.uniform(size=size) < 0.1
    death = failure + np.round(~sudden * (12 + random.exponential(25, size)), 1)
    leaving = random.exponential(220, size)

    def last(before: np.ndarray) -> np.ndarray:
        return np.where(scans < before[:, None], scans, 0.0).max(axis=1)

    left, end = last(np.minimum.reduce([failure, leaving, cutoff])), last(cutoff)
    right = np.minimum(np.where(scans >= failure[:, None], scans, np.inf).min(axis=1), death)
    event = (right < leaving) & (right <= end)
    left = np.where(event & sudden, right, left)
    why_left = random.choice(["withdrew", "new therapy"], size)
    frame = pd.DataFrame(
        {
            "id": np.arange(1, size + 1),
            "arm": pd.Categorical.from_codes(active, ["Control", "Active"]),
            "ecog": ecog,
            "time": np.where(event, right, left),
            "event": event.astype(int),
            "left": left,
            "right": np.where(event, right, np.nan),
            "reason": np.select(
                [event & (right == death), event, left == end], ["died", "progressed", "ongoing"], why_left
            ),
            "death": np.where(death < cutoff, death, np.nan),
            "end": end,
        }
    )
    frame.attrs["source"] = _SOURCE
    return frame
