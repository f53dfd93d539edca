"""Patients who get a liver transplant have a rising bilirubin. Their visits say more about them than baseline does."""

from pathlib import Path

import jaxsurv as js

OUTPUT = Path("jaxsurv-examples")
OUTPUT.mkdir(exist_ok=True)

visits = js.datasets.pbcseq()
patients = visits.drop_duplicates("id")[["id", "futime", "status", "trt", "age"]]

comparison = js.compare_methods(
    "Surv(futime, status == 2) ~ age + log(bili) + albumin",
    patients,
    times=[2000, 3500],
    by="trt",
    methods=["kaplan_meier", "kmi_cox", "ipcw_cox"],
    visits=visits[["id", "day", "bili", "albumin"]],
    id="id",
    visit_time="day",
    administrative="status == 0",  # the model for censoring is then a model for transplant
)
print(comparison.summary().round(3).to_string(index=False))
comparison.plot()[0].figure.savefig(OUTPUT / "visits.png")
