"""A term means what it means in R, in every function, and for each new row by itself."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.data import check_formula
from jaxsurv.data._covariates import read_covariates
from jaxsurv.data._groups import read_groups
from jaxsurv.data._options import per_subject
from jaxsurv.data._sample import read_sample
from jaxsurv.data._table import Table
from tests.data.from_r import DATA, OUTCOME, ROWS, R
from tests.support import close, refused, warned

AGE, BILI, STAGE = (DATA[name].to_numpy() for name in ("age", "bili", "stage"))


def model(terms, data=DATA):
    sample = read_sample(OUTCOME + terms, data)
    return read_covariates(sample.right, sample.table)


@pytest.mark.parametrize("term", R["matrices"])
def test_terms_equal_r_in_fitting_and_for_one_new_row(term):
    found, wanted = model(term), R["matrices"][term]
    close(found.matrix[ROWS], wanted["rows"])
    close(np.arange(1, 313) @ found.matrix, wanted["sums"])
    as_text = DATA.astype({"grade": str})
    close([found.encode(Table.of(as_text.iloc[[row]]))[0] for row in ROWS], wanted["rows"])
    check_formula(OUTCOME + term)


@pytest.mark.parametrize("term", [term for term, found in R["matrices"].items() if len(found["sums"]) == 1])
def test_groups_and_options_read_a_term_as_a_model_does(term):
    sample = read_sample(OUTCOME + term, DATA)
    (text,), column = sample.right.groupings(), model(term).matrix[:, 0]
    if text.startswith(("ns", "splines")):
        with refused("several columns"):
            read_groups([text], sample.table)
        return
    assert (read_groups([text], sample.table).codes == np.unique(column, return_inverse=True)[1]).all()
    if not model(term).references:
        close(per_subject("gamma", text, sample.table), column)


@pytest.mark.parametrize("term", R["cuts"])
def test_intervals_are_named_as_in_r(term):
    assert read_groups([term], Table.of(DATA)).labels.iloc[:, 0].tolist() == R["cuts"][term]


@pytest.mark.parametrize(
    ("term", "label", "values"),
    [
        ("np.log(age)", "np.log(age)", np.log(AGE)),
        ("{age**2}", "age ** 2", AGE**2),
        ("I(age^2)", "I(age^2)", AGE**2),
        ("np.log(np)", "np.log(np)", np.log(BILI)),
        ('log(Q("ph.ecog"))', "log(Q('ph.ecog'))", np.log(STAGE)),
        ("exp10(bili/10)", "exp10(bili / 10)", 10 ** (BILI / 10)),
        ("I(~(stage==4)*age)", "I(~(stage == 4) * age)", (STAGE != 4) * AGE),
        ("C(np.where(age>60,1,0))", "C(np.where(age > 60, 1, 0))[T.1]", AGE > 60),
        ("C(age>60)", "C(age > 60)[T.True]", AGE > 60),
        ("I(age-age.mean())", "I(age - age.mean())", AGE - AGE.mean()),
        ("I(age/np.std(age))", "I(age / np.std(age))", AGE / AGE.std()),
        ("I(age/age.std())", "I(age / age.std())", AGE / AGE.std(ddof=1)),
        ("I(age-age.iloc[0])", "I(age - age.iloc[0])", AGE - AGE[0]),
        ("age.where(age>60,0)", "age.where(age > 60, 0)", np.where(AGE > 60, AGE, 0)),
        ("sex.str.startswith('f')", "sex.str.startswith('f')", DATA["sex"] == "f"),
        ("np.digitize(age.1,[age.median()])", "np.digitize(age.1,[age.median()])", np.median(AGE) <= AGE),
    ],
)
def test_python_in_terms(term, label, values):
    found = model(term)
    assert found.names == (label,)
    close(found.matrix[:, 0], values)
    close(found.encode(Table.of(DATA.iloc[[7]]))[0], [values[7]])


@pytest.mark.parametrize("term", ["scale(age, center=bili)", "ns(age, knots=c(40, bili))", "cut(age, [0, bili, 99])"])
def test_a_setting_cannot_be_a_column(term):
    with refused("bili", "constant" if "c(" not in term else "list of values"):
        model(term)


def test_a_label_may_hold_brackets():
    data = DATA.assign(band=np.where(AGE > 60, "(60,90]", "a) young"))
    close(model("I(band == '(60,90]') + I(band == 'a) young')", data).matrix.T, [AGE > 60, AGE <= 60])


def test_contrasts_and_a_column_named_like_them():
    data = DATA.assign(Treatment=DATA["sex"], Sum=DATA["stage"].astype(int))
    assert model("C(Treatment, Treatment('m'))", data).names == ("C(Treatment, Treatment('m'))[T.f]",)
    close(model("C(Sum, Sum, levels=[4, 3, 2, 1])", data).matrix[:, 0], 1.0 * (STAGE == 4) - (STAGE == 1))


@pytest.mark.parametrize("term", ["age.rank()", "I(age - age.groupby(sex).transform('mean'))", "np.cumsum(age)"])
def test_a_term_that_needs_the_other_rows_gives_no_prediction(term):
    found = model(term)
    with refused("depends on the other rows"):
        found.encode(Table.of(DATA.iloc[ROWS]))


def test_a_step_that_needs_the_other_rows_may_be_in_two_terms():
    ranks = DATA["age"].rank()
    close(model("age.rank() + I(age.rank()^2)").matrix.T, [ranks, ranks**2])


def test_new_rows_keep_the_fitted_strata():
    fit = js.cox(OUTCOME + "age + factor(stage) + strata(bili > median(bili))", DATA)
    plain = js.cox(OUTCOME + "age + factor(stage) + strata(high)", DATA.assign(high=np.median(BILI) < BILI))
    new = DATA.iloc[[0]]
    close(fit.predict_survival(new, [1000]), plain.predict_survival(new.assign(high=True), [1000]))


def test_new_rows_are_checked():
    new = Table.of(DATA.iloc[[0]].assign(age=90.0, sex="F", stage=5, bili=np.nan))
    with warned("age = 90", "extrapolated"):
        model("bs(age, df=4)").encode(new)
    for term, fact in {
        "I(sex == 'f')": "sex = F was not seen",
        "C(stage + 1)": "stage + 1 = 6 was not seen",
        "cut(age, 3)": "outside the breaks",
        "ns(bili, 2)": "bili is missing",
    }.items():
        with refused(fact):
            model(term).encode(new)


def test_a_row_is_dropped_only_if_its_term_is_missing():
    with warned("28 of 312 rows", "chol (28)"):
        assert len(model("ifelse(chol > 300, 1, 0)").matrix) == 284
    with warned("rows are dropped"):
        rows = len(model("I(chol > 300 | stage == 4)").matrix)
    assert rows == (DATA["chol"].notna() | (STAGE == 4)).sum()


def test_a_numeric_reference_counts_the_levels_and_says_so():
    with warned("counts the levels", "ref='1'"):
        assert model("relevel(factor(edema), ref=1)").references == {"relevel(factor(edema), ref=1)": 0}


@pytest.mark.parametrize(
    ("terms", "fact"),
    [
        ("pspline(age)", "ns(x, df=4)"),
        ("foo(age)", "cannot call foo()"),
        ("np.foo(age)", "cannot compute"),
        ("age.foo()", "cannot compute"),
        ("log(sex)", "sex is text"),
        ("log(age, 2, 3)", "x and base"),
        ("log()", "x and base"),
        ("max(age, 60)", "pmax()"),
        ("log(agee)", "Did you mean 'age'"),
        ("ns(age, df=0)", "whole number"),
        ("ns(edema, df=4)", "knots"),
        ("bs(age, df=2)", "`df`"),
        ("poly(trt, 2)", "too few"),
        ("cut(age, c(40, 60))", "outside the breaks"),
        ("factor(stage, levels=c(1, 2))", "`levels` lacks"),
        ("relevel(sex, 'M')", "Did you mean 'm'"),
        ("C(stage, [[1], [2]])", "contrasts"),
        ("as.numeric(sex)", "as.numeric(factor(sex))"),
        ("I(sex > 'f')", "no order"),
        ("I(grade > 'top')", "not a level"),
        ("I(stage == c(1, 2))", "`in`"),
        ("c(1, 2)", "a list"),
        ("age > 60 + sex", "brackets of its own"),
        ("log(age", "never closed"),
        ("I(offset(age))", "a term of its own"),
        ("sex:offset(age)", "interaction"),
        ("sex - offset(age)", "subtracted"),
        ("cluster(id) + cluster(sex)", "several"),
    ],
)
def test_refusals_name_the_cause_and_no_exception(terms, fact):
    with pytest.raises(js.DataError) as caught:
        model(terms)
    assert fact in str(caught.value)
    assert "Error" not in str(caught.value)


def test_python_is_only_for_a_models_own_terms(tmp_path):
    call = f"age.to_csv('{tmp_path / 'written'}')"
    with refused("not allowed"):
        check_formula(OUTCOME + f"log({call})")
    for formula in (f"Surv({call}, trt) ~ age", f"{OUTCOME}age + strata({call})", f"{OUTCOME}age + offset({call})"):
        with refused("cannot call"):
            js.cox(formula, DATA)
    for option in ("weights", "cluster"):
        with refused("cannot call"):
            js.cox(OUTCOME + "age", DATA, **{option: call})
    assert not list(tmp_path.iterdir())


def test_a_thousand_terms():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 1001))).add_prefix("x").assign(time=1, status=2)
    names = list(wide.columns[:1001])
    close(model(" + ".join(names[:1000]), wide).matrix, wide[names[:1000]])
    close(model(f"I({' + '.join(names)})", wide).matrix[:, 0], wide[names].sum(axis=1))
    with refused("1,001 columns"):
        model(" + ".join(names), wide)


def test_messages_keep_the_users_names():
    with refused("strata(`Subject no.`)"):
        model("`Subject no.`", DATA.assign(**{"Subject no.": [f"s{k}" for k in range(312)]}))
    with refused("(id 12345678901)"):
        model("log(age - 60)", DATA.assign(id=12345678901.0 + np.arange(312)))
    close(model("log(µg) + sqrt(class)", DATA.assign(**{"µg": 1, "class": 4})).matrix[0], [0, 2])
    counts = js.logrank(OUTCOME + "observed", DATA.assign(observed=DATA["sex"])).counts
    assert counts["observed_group"].tolist() == ["f", "m"]


def test_the_fit_settles_which_names_are_columns():
    with refused("no column 'T'"):
        model("I(age * T)", DATA.assign(T=BILI)).encode(Table.of(DATA))
    close(model("I(age * pi)").encode(Table.of(DATA.assign(pi=0)))[:, 0], AGE * np.pi)
    with refused("no column 'T'"):
        per_subject("weights", "T", Table.of(DATA))
