"""A simulated two-arm trial."""

import numpy as np
import pandas as pd

_SUBJECTS = 800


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
    frame.attrs["source"] = "Simulated by jaxsurv. No row describes a real person."
    return frame
