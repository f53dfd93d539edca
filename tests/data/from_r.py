"""The data of terms.R, and what R 4.2.2 made of them with survival 3.5.3 and mice 3.15."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

R = json.loads(Path(__file__).with_name("terms.json").read_text())
ROWS = [0, 13, 99, 311]
OUTCOME = "Surv(time, status == 2) ~ "
_PBC = js.datasets.pbc()
_COPIES = {"ph.ecog": "stage", "in.hospital": "bili", "age.1": "age", "log": "albumin", "scale": "protime"}
_COPIES |= {"C": "edema", "I": "age", "np": "bili"}
_GRADES = ["low", "mid", "high"]
DATA = _PBC.assign(
    **{name: _PBC[column] for name, column in _COPIES.items()},
    sex=_PBC["sex"].astype(str),
    site=_PBC["id"] % 20,
    grade=pd.Categorical.from_codes(np.minimum(_PBC["stage"].astype(int) - 1, 2), _GRADES, ordered=True),
)
