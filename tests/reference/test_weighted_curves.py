"""Kaplan-Meier curves with weights, against R, and their areas against numerical derivatives."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, reference, reference_data

R = reference("weighted_curves")
PLAIN, LATE = "Surv(time, cause > 0) ~ arm", "Surv(entry, time, cause > 0) ~ arm"
CASES = {
    "plain": (PLAIN, "registry", {"weights": "weight"}),
    "late": (LATE, "registry", {"weights": "weight"}),
    "split": (LATE, "registry_intervals", {"weights": "weight", "id": "id"}),
    "counted": (PLAIN, "registry", {"weights": "count", "weight_type": "frequency"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_curves_and_their_errors(name):
    formula, data, options = CASES[name]
    table = js.kaplan_meier(formula, reference_data(data), **options).summary(times=R["times"])
    close(table[["estimate", "std_error"]].T, [R[name]["estimate"], R[name]["error"]])


def test_frequency_weights_are_at_risk():
    data = reference_data("registry")
    curves = js.kaplan_meier(PLAIN, data, weights="count", weight_type="frequency")
    assert curves.at_risk([0])["at_risk"].tolist() == data.groupby("arm")["count"].sum().tolist()


def test_an_areas_variance_is_the_sum_of_its_squared_slopes_in_the_subjects_log_weights():
    data, step = reference_data("registry_intervals").query("arm == 'a' and id < 100"), 1e-6

    def area(weights):
        return js.kaplan_meier(LATE, data, weights=weights, id="id").rmst(12).iloc[0]

    whole = area(data["weight"])
    moved = [area(data["weight"] * (1 + step * (data["id"] == each)))["estimate"] for each in data["id"].unique()]
    close(whole["std_error"], np.linalg.norm((np.array(moved) - whole["estimate"]) / step), 1e-5)
