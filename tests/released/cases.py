"""A seeded call of every public function of release 0.1.0, on the bundled data.

`results.json` holds what that release returned. To add a case, put the release first on PYTHONPATH and run this file
with the case's name. Never record with a later version.
"""

import io
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.simulation import Design, generators, methods

HERE = Path(__file__).parent
TRIAL = "Surv(time, event) ~ arm + severity"
PBC = "Surv(time, status == 2) ~ age + log(bili) + albumin"
LEFT, TREATED = "reason in ['withdrew', 'lost']", "(reason == 'withdrew') & (arm == 1)"
DROPOUTS = {"where": LEFT, "end": "end", "m": 10, "seed": 3}
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def numbers(found):
    """Every number in a result, by label. Infinite degrees of freedom are common, so they go in as reciprocals."""
    if isinstance(found, dict):
        return {f"{name}/{key}": each for name, part in found.items() for key, each in numbers(part).items()}
    if hasattr(found, "summary"):
        found = found.summary()
    if not isinstance(found, pd.DataFrame):
        return {"": np.asarray(found, float).ravel().tolist()}
    columns = found.select_dtypes(["number", "bool"]).astype(float)
    return {name: (1 / columns[name] if name.startswith("df") else columns[name]).tolist() for name in columns}


def curves(found, times=(6, 18), tau=20):
    return {"at": found.summary(times=times), "quantile": found.quantile(0.25), "rmst": found.rmst(tau)}


def completed(imputations):
    return {"time": imputations.time.sum(axis=1), "event": imputations.event.sum(axis=1), "cox": imputations.cox()}


@case
def standard_analyses():
    trial, pbc = js.datasets.trial(), js.datasets.pbc()
    fit = js.cox(PBC + " + C(stage) + strata(sex)", pbc)
    return {
        "data": [trial["time"].sum(), pbc["time"].sum(), js.datasets.pbcseq()["bili"].sum()],
        "cox": fit,
        "ph": fit.check_ph(),
        "baseline": fit.baseline_hazard([1000, 2000]),
        "predicted": fit.predict_survival(pbc.head(3), [1000]),
        "deviance": fit.residuals("deviance")[:5],
        "weighted": js.cox(TRIAL, trial, weights="age / 60", ties="breslow"),
        "km": curves(js.kaplan_meier("Surv(time, event) ~ arm", trial)),
        "logrank": js.logrank("Surv(time, event) ~ arm + strata(site)", trial, rho=1),
        "aft": js.aft(TRIAL, trial),
        "buckley_james": js.buckley_james(TRIAL, trial, resamples=10, seed=3),
        "pool": js.pool([0.2, 0.5, 0.9], [0.08, 0.07, 0.1]),
    }


@case
def terms():
    trial = js.datasets.trial()
    rights = ["arm * site", "bs(age, df=4)", "cr(age, df=3):arm", "poly(age, 2)", "scale(age) + I(severity > 0)"]
    rights += ["C(site, Treatment('C')) + center(age)", "np.minimum(age, 60) + sqrt(age)", "C(site, Sum)"]
    return {right: js.cox(f"Surv(time, event) ~ {right}", trial) for right in rights}


@case
def readers():
    trial = js.datasets.trial()
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial["id"] % 90, unit="D")
    days = np.ceil(30 * trial["time"])
    adtte = {"USUBJID": trial["id"], "AVAL": days, "CNSR": 1 - trial["event"], "STARTDT": start}
    adtte["ADT"] = start + pd.to_timedelta(days - 1, unit="D")
    with tempfile.TemporaryDirectory() as folder:
        trial.to_csv(Path(folder, "trial.csv"), index=False)
        table = js.read_table(Path(folder, "trial.csv"))
    adam = js.read_adam(pd.DataFrame(adtte), cutoff="2023-06-30")
    return {"table": table.select_dtypes("number").sum(), "adam": adam[["time", "event", "end"]].astype(float).sum()}


@case
def gamma_imputation():
    trial = js.datasets.trial()
    found = js.impute_gamma(TRIAL, trial, gamma=f"1.5 * ({TREATED})", **DROPOUTS)
    options = {
        "infinite": {"gamma": np.where(trial["arm"], np.inf, -np.inf)},
        "normal": {"gamma": 1, "parameters": "normal"},
        "within": {"gamma": -1, "bootstrap_by": "arm", "ties": "breslow"},
        "profile": {"gamma": 2, "profile": lambda time: np.exp(-time / 6), "clock": "since_censoring"},
    }
    return {name: completed(js.impute_gamma(TRIAL, trial, **own, **DROPOUTS)) for name, own in options.items()} | {
        "shifted": completed(found),
        "aft": found.aft(),
        "km": curves(found.kaplan_meier("arm")),
        "difference": found.kaplan_meier("arm").rmst_difference(20),
        "logrank": found.logrank("arm + strata(site)"),
        "z": found.logrank("arm", pooling="z"),
        "apply": found.apply(lambda data: (data["imputed_time"].mean(), data["imputed_time"].var() / len(data))),
        "ph": found.check_ph(1),
        "strata": completed(js.impute_gamma(PBC + " + strata(sex)", js.datasets.pbc(), gamma=1, m=10)),
    }


@case
def reference_imputation():
    trial = js.datasets.trial()
    trial["stopped"] = (trial["time"] / 2).where(trial["id"] % 4 == 0)
    own = {"jump_to_reference": {}, "copy_increments": {"gamma": 0.5}, "retrieved_dropout": {"stopped": "stopped"}}
    found = {
        method: js.impute_reference(TRIAL, trial, arm="arm", reference=0, method=method, **options, **DROPOUTS)
        for method, options in own.items()
    }
    found["later"] = js.impute_reference("Surv(time, event) ~ severity", trial, arm="arm", reference=1, **DROPOUTS)
    return {name: completed(each) for name, each in found.items()}


@case
def parametric_imputation():
    own = {
        "weibull": {"gamma": "arm"},
        "by": {"dist": "lognormal", "by": "site"},
        "normal": {"parameters": "normal", "gamma": -1},
    }
    trial = js.datasets.trial()
    return {name: completed(js.impute_parametric(TRIAL, trial, **options, **DROPOUTS)) for name, options in own.items()}


@case
def risk_score_imputation():
    formula, trial = "Surv(time, event) ~ age + severity", js.datasets.trial()
    own = {
        "kmi": {},
        "rsi": {"method": "rsi", "bootstrap": False},
        "corrected": {"method": "corrected"},
        "buckley_james": {"model": "buckley_james", "neighbors": 5, "censoring_weight": 0.5},
    }
    found = {name: js.impute_risk_score(formula, trial, by="arm", **each, **DROPOUTS) for name, each in own.items()}
    visits = js.datasets.pbcseq()
    found["visits"] = js.impute_risk_score(
        "Surv(futime, status == 2) ~ age + log(bili)",
        visits.drop_duplicates("id")[["id", "futime", "status", "age"]],
        where="status == 1",
        end=5225,
        m=5,
        visits=visits[["id", "day", "bili"]],
        id="id",
        visit_time="day",
    )
    checks = found["kmi"].diagnostics
    tables = {"working": checks["working_models"], "donors": checks["donors"].head(5)}
    return {name: completed(each) for name, each in found.items()} | tables


@case
def sweeps():
    trial, options = js.datasets.trial(), {"applies_to": TREATED, "gammas": [-1, 0, 2]} | DROPOUTS
    sweep = js.gamma_sensitivity(TRIAL, trial, **options)
    fading = {"profile": lambda time: 1.0 * (time < 12), "clock": "study", "gamma_offset": 0.5}
    return {
        "sweep": sweep,
        "extremes": sweep.extremes(),
        "standard": sweep.standard,
        "events": sweep.imputed_events,
        "analysis": js.gamma_sensitivity(TRIAL, trial, analysis="arm + strata(site)", **options),
        "profile": js.gamma_sensitivity(TRIAL, trial, **fading, **options),
        "pbc": js.gamma_sensitivity(PBC, js.datasets.pbc(), applies_to="status == 1", gammas=[3], m=10),
    }


@case
def tipping():
    trial, options = js.datasets.trial(), {"term": "arm"} | DROPOUTS
    tests = {"cox": {}, "logrank": {"test": "logrank"}, "rmst": {"test": "rmst", "tau": 24}}
    tests |= {"margin": {"margin": 1.05, "level": 0.9}, "offset": {"gamma_offset": "0.5 * (arm == 0)"}}
    points = {name: js.tipping_point(TRIAL, trial, applies_to=TREATED, **own, **options) for name, own in tests.items()}
    pair = {"applies_to": ("arm == 0", "arm == 1"), "gammas": [-1, 0.5, 2]}
    maps = {name: js.tipping_map(TRIAL, trial, **pair, **tests[name], **options) for name in ("cox", "logrank", "rmst")}
    return {"point": points, "map": maps, "boundary": maps["cox"].boundary(), "steps": points["cox"].benchmarks()}


@case
def weighting():
    formula, trial = "Surv(time, event) ~ age + severity", js.datasets.trial()
    options = {"by": "arm", "administrative": "reason == 'completed'"}
    return {
        "ipcw": curves(js.ipcw(formula, trial, **options)),
        "lognormal": curves(js.ipcw(formula, trial, model="lognormal", resamples=10, seed=3, **options)),
        "aipcw": curves(js.aipcw(formula, trial, **options)),
        "weighted": curves(js.weighted_kaplan_meier("Surv(time, event) ~ site", trial, by="arm")),
        "compared": js.compare_methods(
            formula, trial, times=[12], methods=["kaplan_meier", "kmi_cox", "parametric_weibull"], m=10, **options
        ),
    }


@case
def presmoothing():
    pbc = js.datasets.pbc()
    data = pbc.assign(died=(1.0 * (pbc["status"] == 2)).mask(pbc["id"] % 3 == 0))
    formula, options = "Surv(time, died) ~ log(bili)", {"resamples": 10, "seed": 3}
    return {
        "presmoothed": js.presmoothed_regression(formula, data, **options),
        "imputed": js.presmoothed_regression(formula, data, method="imputed", shift=0.5, **options),
        "curve": curves(js.presmoothed_kaplan_meier(formula, data, **options), [1000, 2000], 3000),
    }


@case
def bayes():
    """The chains are very short, since a long one would magnify another processor's rounding."""
    prior, trial = js.elicit(hazard_ratio={0.05: 0.8, 0.5: 1.5, 0.95: 3.0}), js.datasets.trial()
    pooled = js.pool_experts([prior, js.elicit(hazard_ratio={0.25: 0.9, 0.75: 1.4})], [0.7, 0.3])
    options = {"prior": prior, "applies_to": TREATED, "chains": 2, "warmup": 10, "draws": 10} | DROPOUTS
    fit = js.bayesian_sensitivity(TRIAL, trial, **options)
    return {
        "elicited": js.prior_feedback(prior),
        "pooled": js.prior_feedback(pooled),
        "fit": fit,
        "probability": fit.probability("arm", below=0),
        "other": fit.with_prior(1.0),
        "curves": fit.kaplan_meier("arm").summary(times=[12]),
        "model": js.survival_model(TRIAL, trial).unit,
    }


@case
def kernels():
    pbc = js.datasets.pbc()
    data = pbc[["age", "albumin"]].to_numpy(), pbc["time"].to_numpy(), pbc["status"].to_numpy() == 2
    with jax.enable_x64(True):
        key, beta = jax.random.key(3), jnp.array([0.03, -1.0])
        imputed = {
            "gamma": js.kernels.impute_gamma(key, *data, 1.0, 4600.0),
            "at_once": js.kernels.impute_gamma(key, *data, np.where(pbc["status"] == 1, np.inf, -1.0), 4600.0),
            "risk_score": js.kernels.impute_risk_score(key, *data),
        }
        return {name: [part.sum() for part in parts] for name, parts in imputed.items()} | {
            "cox": js.kernels.cox_log_likelihood(beta, *data),
            "aft": js.kernels.aft_log_likelihood(-beta, 0.1, *data),
            "weights": js.kernels.presmoothed_weights(data[1], 0.1 + 0.8 * data[2])[:8],
        }


def _simulated(key, gamma):
    keys, arm = jax.random.split(key, 3), jnp.arange(80) % 2
    score = jax.random.normal(keys[0], arm.shape)
    failure = generators.proportional_times(keys[1], 0.5 * score - 0.4 * arm)
    data = generators.dependent_censoring(keys[2], failure, 0.5 * score - 1, end=1.5)
    return data | {"covariates": jnp.column_stack([arm, score]), "gamma": gamma * arm, "times": jnp.array([0.7])}


def _study(**ready):
    design = Design(_simulated, truth={"target": 0.0}, scenarios={"gamma": [1.0]})
    return js.simulation.run(design, ready, replicates=3, seed=3).to_frame()[["estimate", "std_error"]]


@case
def simulated_imputations():
    return _study(
        gamma=methods.GammaImputation(m=3, report=(0,)),
        jump=methods.JumpToReference(m=3, report=(0,), most_events=70),
        parametric=methods.Parametric(m=3),
        risk_score=methods.RiskScore(m=3),
    )


@case
def simulated_others():
    return _study(
        cox=methods.Cox(report=(0,)),
        aft=methods.Aft(report=(1,)),
        buckley_james=methods.BuckleyJames(report=(1,)),
        presmoothed=methods.Presmoothed(report=(1,)),
        km=methods.KaplanMeier(),
        weighted=methods.WeightedKaplanMeier(),
        ipcw=methods.Ipcw(),
        aipcw=methods.Aipcw(),
        presmoothed_km=methods.PresmoothedKaplanMeier(),
    )


@case
def plan():
    trial = js.datasets.trial()
    trial["stopped"] = (trial["time"] / 2).where(trial["id"] % 4 == 0)
    with tempfile.TemporaryDirectory() as folder:
        trial.assign(arm=trial["arm"].map({0: "Control", 1: "Active"})).to_csv(Path(folder, "trial.csv"), index=False)
        Path(folder, "plan.toml").write_bytes((HERE / "plan.toml").read_bytes())
        command = [sys.executable, "-m", "jaxsurv", "run", "plan.toml", "--out", "out"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return {path.stem: pd.read_csv(io.BytesIO(path.read_bytes())) for path in Path(folder, "out").glob("*.csv")}


def run(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsurvWarning)
        return numbers(CASES[name]())


if __name__ == "__main__":
    path = HERE / "results.json"
    for name in sys.argv[1:] or CASES:
        found = {key: [float(f"{each:.12g}") for each in values] for key, values in run(name).items()}
        recorded = (json.loads(path.read_text()) if path.exists() else {}) | {name: found}
        lines = [f"{json.dumps(key)}: {json.dumps(values)}" for key, values in recorded.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
