"""Long labels, and labels in other scripts, leave a picture whole."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import jaxsurv as js
from jaxsurv.results import _labels
from tests.simulation.toy import DESIGN, METHODS
from tests.support import quietly, simulated

LONG = {
    "words": (
        "Placebo plus best supportive care and the investigator's choice of chemotherapy",
        "Inventumab 200 mg every 3 weeks at $5 or $6 a dose, plus pemetrexed and carboplatin AUC 5",
    ),
    "unbroken": ("W" * 300 + "1", "W" * 300 + "2"),
    "chinese": ("安慰剂加最佳支持治疗" * 5, "试验药物每三周一次" * 5),
}
TIME = "months_from_randomisation_to_progression_or_death_by_blinded_independent_central_review_of_all_scans"
MODEL = f"Surv({TIME}, event) ~ arm + x"
SHIFT = {"applies_to": 1, "end": "end", "m": 5}
PICTURES = {
    "curves": lambda data: js.kaplan_meier(f"Surv({TIME}, event) ~ arm", data).plot(),
    "forest": lambda data: js.cox(MODEL, data).plot(),
    "residuals": lambda data: js.cox(MODEL, data).check_ph().plot(),
    "sweep": lambda data: js.gamma_sensitivity(MODEL, data, gammas=[0, 1], **SHIFT).plot(),
}
TERM = {"term": "arm", "end": "end", "m": 5}
SLOWER_PICTURES = {
    "tipping point": lambda data: js.tipping_point(MODEL, data, applies_to=1, **TERM).plot(),
    "tipping map": lambda data: js.tipping_map(MODEL, data, applies_to=in_each_arm(data), gammas=[0, 1], **TERM).plot(),
    "imputed residuals": lambda data: js.impute_gamma(MODEL, data, gamma=1, end="end", m=2).plot(),
    "scores": lambda data: js.impute_risk_score(f"Surv({TIME}, event) ~ x", data, by="arm", m=2).plot(),
    "comparison": lambda data: js.compare_methods(
        f"Surv({TIME}, event) ~ x", data, times=[5], by="arm", methods=["kaplan_meier", "aipcw"]
    ).plot(),
    "posterior": lambda data: posterior(data).plot(),
    "posterior fit": lambda data: posterior(data).plot_fit("arm"),
    "study": lambda data: study(data).plot(),
    "zip": lambda data: study(data).plot_zip(),
}


def in_each_arm(data):
    return tuple(f"arm == {name!r}" for name in data["arm"].unique())


def posterior(data):
    return js.bayesian_sensitivity(
        MODEL, data, prior=js.elicit(hazard_ratio={0.05: 1, 0.95: 3}), inference="svi", **SHIFT
    )


def study(data):
    return js.simulation.run(DESIGN, dict.fromkeys(data["arm"], next(iter(METHODS.values()))), 4)


def labelled(names):
    data = simulated(0).rename(columns={"time": TIME})
    return data.assign(arm=data["arm"].map(dict(enumerate(names))))


def check_whole(axes):
    """Nothing is cut off, no two labels overlap, and the panels keep a useful size."""
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    box = figure.get_tightbbox()
    assert (box.min > -0.02).all() and (box.max < figure.get_size_inches() + 0.02).all(), box
    labels = [text for legend in figure.legends for text in legend.texts]
    for ax in np.ravel(axes):
        assert ax.bbox.width > 2.2 * figure.dpi and ax.bbox.height > 0.6 * figure.dpi
        labels += [ax.title, ax.xaxis.label, ax.yaxis.label, *(text for text in ax.texts if not text.get_clip_on())]
        labels += [text for text in ax.get_yticklabels() if len(text.get_text()) > 12]
        labels += ax.get_legend().texts if ax.get_legend() else []
    boxes = [(text.get_text(), text.get_window_extent().padded(-1)) for text in labels if text.get_text()]
    assert [(a[0], b[0]) for a, b in itertools.combinations(boxes, 2) if a[1].overlaps(b[1])] == []


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("names", LONG)
@pytest.mark.parametrize("picture", PICTURES)
def test_a_picture_is_whole(picture, names):
    with quietly():
        check_whole(PICTURES[picture](labelled(LONG[names])))


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("names", LONG)
@pytest.mark.parametrize("picture", SLOWER_PICTURES)
def test_every_other_picture_is_whole(picture, names):
    with quietly():
        check_whole(SLOWER_PICTURES[picture](labelled(LONG[names])))


def test_wrapping_keeps_the_words_and_tells_long_names_apart():
    legend = PICTURES["curves"](labelled(LONG["words"])).get_legend()
    shown = [text.get_text().replace("\n", " ").replace("\\$", "$") for text in legend.texts]
    assert shown == [f"arm = {name}" for name in sorted(LONG["words"])]
    legend = PICTURES["curves"](labelled(LONG["unbroken"])).get_legend()
    assert [text.get_text()[-1] for text in legend.texts] == ["1", "2"]


def test_a_callers_figure_keeps_its_size():
    figure, ax = plt.subplots(figsize=(8, 6), layout="constrained")
    check_whole(js.kaplan_meier(f"Surv({TIME}, event) ~ arm", labelled(LONG["words"])).plot(ax))
    assert figure.get_size_inches().tolist() == [8, 6]


@pytest.mark.filterwarnings("error::UserWarning")
def test_another_font_is_found():
    name = "Ⓐ arm"  # Matplotlib's default font lacks the letter, and its STIX fonts have it
    assert _labels._lacking(Text(text=name))
    ax = PICTURES["curves"](labelled([name, "B"]))
    check_whole(ax)
    assert f"arm = {name}" in [text.get_text() for text in ax.get_legend().texts]


def test_a_missing_font_gives_one_plain_warning(monkeypatch):
    monkeypatch.setattr(_labels, "_families_for", lambda wanted: ([], wanted))
    with pytest.warns(UserWarning) as said:
        check_whole(PICTURES["curves"](labelled(["安慰剂", "试验药物"])))
    assert [str(each.message)[:17] for each in said] == ["A font is missing"]
