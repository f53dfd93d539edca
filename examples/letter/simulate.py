"""Write a simulated three-arm trial with two endpoints, in ADaM's form, for the plan beside this file."""

from pathlib import Path

import numpy as np
import pandas as pd

ARMS = {"Placebo": 1.0, "Low dose": 0.8, "High dose": 0.6}


def write_adam(folder, subjects=900):
    """adtte.csv and adsl.csv. More controls drop out, and they leave early."""
    random, cutoff = np.random.default_rng(1), pd.Timestamp("2024-03-31")
    adsl = pd.DataFrame({"USUBJID": [f"SIM-{k:05d}" for k in range(subjects)], "TRTP": np.resize(list(ARMS), subjects)})
    adsl = adsl.assign(AGE=random.integers(45, 85, subjects), STRAT1=random.choice(["A", "B"], subjects))
    end = random.integers(400, 900, subjects)
    start, rate = (
        cutoff - pd.to_timedelta(end - 1, "D"),
        adsl["TRTP"].map(ARMS) * np.where(adsl["STRAT1"] == "A", 1, 1.4),
    )
    death, progression = (np.ceil(random.exponential(mean / rate)) for mean in (1100, 800))
    leaves = np.ceil(random.exponential(np.where(adsl["TRTP"] == "Placebo", 2200, 5000)))
    code, parts = random.choice([2, 3], subjects, p=[0.7, 0.3]), []
    endpoints = {
        "PFS": ("Progression-free survival", np.minimum(death, progression)),
        "OS": ("Overall survival", death),
    }
    for name, (label, failure) in endpoints.items():
        time = np.minimum(failure, np.minimum(leaves, end))
        cnsr = np.where(failure == time, 0, np.where(time == end, 1, code))
        words = np.array(["Progression", "Ongoing at data cut-off", "Withdrew consent", "Lost to follow-up"])[cnsr]
        columns = {"PARAMCD": name, "PARAM": label, "AVAL": time, "AVALU": "DAYS", "CNSR": cnsr, "STARTDT": start}
        columns |= {"ADT": start + pd.to_timedelta(time - 1, "D"), "EVNTDESC": np.where(death == time, "Death", words)}
        parts.append(adsl[["USUBJID", "TRTP"]].assign(**columns))
    adsl.assign(DCUTDT=cutoff).to_csv(folder / "adsl.csv", index=False)
    pd.concat(parts).to_csv(folder / "adtte.csv", index=False)


if __name__ == "__main__":
    write_adam(Path())
