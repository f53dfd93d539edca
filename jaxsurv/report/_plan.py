"""Reading a plan's TOML file.

A plan of version 1 or 2 is converted to version 3 as it is read, so nothing else knows of earlier versions.
"""

import datetime
import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jaxsurv.data import listing, parse_formula, suggestion
from jaxsurv.errors import DataError
from jaxsurv.files import decode
from jaxsurv.report._keys import WHOLE, Analyses, DataKeys, DropoutKeys, ModelKeys, Plan

VERSION = 3
Keys = dict[str, Any]


def largest_time(formula: str) -> str:
    """Return the expression for the largest time of a formula's outcome, such as "max(time)"."""
    time = parse_formula(formula)[0].time
    return f"max(`{time}`)" if f"`{time}`" in formula else f"max({time})"


def _implied_keys(version: int, keys: Keys) -> Keys:
    """Return the keys that say what an earlier version did unasked, for one endpoint with these `keys`.

    Both versions followed dropouts to the largest time if they had no `end`, and left out the subjects who lacked a
    value. Version 1 fitted its model to every arm.
    """
    model, dropout = keys.get("model"), keys.get("dropout")
    if not (isinstance(model, dict) and isinstance(dropout, dict) and isinstance(model.get("formula"), str)):
        return {}  # the plan's own check names the fault
    implied: Keys = {"model": {}, "dropout": {}}
    if "end" not in dropout:
        implied["dropout"]["end"] = largest_time(model["formula"])
    if "missing" not in model:
        implied["model"]["missing"] = "drop"
    elif model["missing"] == "impute":
        implied["model"]["missing"] = "impute_or_drop"
    if version == 1 and "treatment" in model:
        implied["model"]["all_arms"] = True
    return {table: added for table, added in implied.items() if added}


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: object) -> str:
    """Return a value as TOML writes it on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(name)} = {_value(inner)}" for name, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, datetime.date | float):
        return str(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _as_toml(keys: Keys) -> str:
    """Return the text of a plan with these keys."""
    lines, tables = [], []
    for name, value in keys.items():
        listed = isinstance(value, list) and value and isinstance(value[0], dict)
        for table in value if listed else [value]:
            if isinstance(table, dict):
                tables += ["", f"[[{name}]]" if listed else f"[{name}]"]
                tables += [f"{_key(key)} = {_value(inner)}" for key, inner in table.items()]
            else:
                lines.append(f"{name} = {_value(value)}")
    return "\n".join([*lines, *tables, ""])


_OVERRIDDEN: dict[str, type[BaseModel]] = {
    "data": DataKeys,
    "model": ModelKeys,
    "dropout": DropoutKeys,
    "analyses": Analyses,
}
_TIMED = ("rmst", "survival", "quantile", "cumulative_incidence")
_A_TYPE = re.compile(r"(constrained-)?(str|int|float|bool|date)|list\[.*")


def _keys_beside(path: tuple[int | str, ...]) -> list[str]:
    """Return the keys that a plan allows in the same table as this one."""
    part: Any = Plan
    for name in path[:-1]:
        part = part if isinstance(name, int) else part.model_fields[name].annotation
        part = next(iter(get_args(part)), part)
    return [*part.model_fields, "endpoints"] if part is Plan else list(part.model_fields)


def _explain(problem: ErrorDetails) -> tuple[str, str]:
    """Return the key that pydantic refused, and what is wrong with it in the plan's own terms."""
    path = tuple(part for part in problem["loc"] if not _A_TYPE.fullmatch(str(part)))
    name = ".".join(map(str, path))
    if problem["type"] == "extra_forbidden":
        return name, f"{name} is not a key. {suggestion(str(problem['loc'][-1]), _keys_beside(problem['loc']))}"
    if problem["type"] == "missing" and name == "dropout.end":
        return name, (
            "dropout.end is missing. Give each subject's planned end of follow-up: a column, an expression or a "
            'number. If everyone was to be followed as long as anyone was, write the largest time, as in "max(time)".'
        )
    if problem["type"] == "missing":
        return name, f"{name} is missing."
    return name, f"{name} is {problem['input']!r}. {problem['msg']}."


def _about_the_line(text: str, problem: str) -> str:
    """Return the line at which TOML's parser stopped, and what is likely to be wrong in it."""
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = {
        r"\\": "A Windows path goes in 'single quotes'.",
        r"[^\S \t\r]": "It has a no-break or other special space: type a plain one.",
        r"^\s*```": "It is the fence of a Markdown block: remove it, and the one at the end.",
        "[“”‘’]": "It has curly quotes: type straight ones.",
    }
    said = [hint for pattern, hint in hints.items() if re.search(pattern, line)]
    return " ".join([f" The line is: {line.strip()[:80]}\n ", *said]).rstrip()


def _conflicts(plan: Plan) -> Iterator[str]:
    """Yield a message for each set of keys that do not go together."""
    model, names = plan.model, [WHOLE, *(subgroup.name for subgroup in plan.subgroups)]
    if model.treatments and model.treatment is not None:
        yield "model.treatment and model.treatments are both given. Keep one."
    if model.one_sided_alpha is not None and "level" in model.model_fields_set:
        yield "model.level and model.one_sided_alpha are both given. Keep one."
    if plan.engine != "bayesian" and "sampler" in plan.model_fields_set:
        yield 'sampler is only for engine = "bayesian".'
    if plan.engine == "bayesian" and "variance" in plan.model_fields_set:
        yield 'variance is not for engine = "bayesian", whose intervals come from the posterior. Remove it.'
    if plan.engine == "bayesian" and plan.dropout.tail == "zero":
        yield 'dropout.tail cannot be "zero" with engine = "bayesian", whose hazard goes on after the last event.'
    if len(set(names)) < len(names):
        yield f"Each subgroup needs a name of its own, other than {WHOLE!r}, which is the whole population's."
    if len({asked.name for asked in plan.analyses.scenarios}) < len(plan.analyses.scenarios):
        yield "Each of analyses.scenarios needs a name of its own."
    for scenario in plan.analyses.scenarios:
        place, given = f"In the scenario {scenario.name!r},", scenario.model_fields_set
        needs = {
            "at": (f"the estimands {listing(_TIMED)}", scenario.estimand in _TIMED),
            "adjust": (f"the estimands {listing(_TIMED)}", scenario.estimand in _TIMED),
            "method": ("an estimand with adjust", bool(scenario.adjust)),
            "stopped": ("retrieved_dropout", "retrieved_dropout" in scenario.assumed),
            "kendall_tau": ("copula", "copula" in scenario.assumed),
            "family": ("copula", "copula" in scenario.assumed),
            "dist": (
                "parametric and time_ratio",
                "parametric" in scenario.assumed or scenario.estimand == "time_ratio",
            ),
        }
        for key, (user, used) in needs.items():
            if used and getattr(scenario, key) is None:
                yield f"{place} {key} is missing, and is needed for {user}."
            if key in given and not used:
                yield f"{place} {key} is only for {user}."
        if "event_at_next_visit" in scenario.assumed and plan.visits_in(scenario) is None:
            yield f"{place} visits is missing: the time between visits, or a list of their times."
        if "visits" in given and "event_at_next_visit" not in scenario.assumed:
            yield f"{place} visits is only for event_at_next_visit."
        if "event_when_known" in scenario.assumed and plan.dropout.event_by is None:
            yield f"{place} event_when_known needs dropout.event_by."
        if scenario.is_a_rule and scenario.tipping_point:
            yield f"{place} every dropout follows a rule, so there is no hazard for a tipping point to shift."
        if scenario.estimand == "quantile" and (scenario.at or 0) >= 1:
            yield f"{place} at is the share who have had the event, such as 0.5 for the median."
        if scenario.margin is not None and not plan.tips(scenario) and not scenario.is_a_rule:
            yield f"{place} margin is for its tipping points. Add tipping_point = true."
        if scenario.margin is not None and scenario.estimand == "logrank":
            yield f"{place} the log-rank test has no margin."
        if scenario.margin is not None and scenario.margin <= 0 and scenario.estimand.endswith("ratio"):
            yield f"{place} margin is a ratio, and must be above 0."
        if scenario.by_reason and plan.dropout.reason is None:
            yield f"{place} by_reason needs dropout.reason."


def _checked(keys: Keys, name: str) -> Plan:
    """Return the plan that has these keys, or refuse it with every fault at once."""
    try:
        plan = Plan.model_validate(keys)
        if plan.model.cluster is not None and "variance" not in keys and plan.engine != "bayesian":
            plan = plan.model_copy(update={"variance": "sampling", "imputations": keys.get("imputations", 1000)})
        problems = list(_conflicts(plan))
    except ValidationError as error:
        problems = list(reversed(dict(map(_explain, reversed(error.errors()))).values()))
    if problems:
        raise DataError("\n  ".join([f"{name} cannot be run:", *problems]))
    return plan


_REPLACES = {
    "treatment": "treatments",
    "treatments": "treatment",
    "level": "one_sided_alpha",
    "one_sided_alpha": "level",
}


def _merged(common: Keys, overrides: Keys) -> Keys:
    """Return the common keys overridden by an endpoint's, key by key, within tables too."""
    merged = {key: value for key, value in common.items() if _REPLACES.get(key) not in overrides}
    for key, value in overrides.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if both else value
    return merged


def _of_endpoint(common: Keys, overrides: Keys, name: str) -> Keys:
    """Return one endpoint's keys in full.

    A key may stand alone, as `formula`, or under its table, as `model.formula`. An analysis is left out by false.
    """
    tables: Keys = {}
    for key, value in overrides.items():
        homes = [table for table, part in _OVERRIDDEN.items() if key in part.model_fields]
        if key in _OVERRIDDEN:
            tables = _merged(tables, {key: value})
        elif homes:  # `reference` is the model's arm, or else the table of an analysis
            tables = _merged(tables, {homes[-1 if isinstance(value, dict) or value is False else 0]: {key: value}})
        elif key != "name":
            known = [key for part in _OVERRIDDEN.values() for key in part.model_fields]
            raise DataError(f"{name} cannot be run:\n  {key} is not a key of an endpoint. {suggestion(key, known)}")
    merged = _merged(common, tables)
    if isinstance(merged.get("analyses"), dict):
        merged["analyses"] = {key: value for key, value in merged["analyses"].items() if value is not False}
    return merged


def _endpoints(keys: Keys, name: str) -> dict[str, Keys]:
    """Return each endpoint's keys in full, under the words by which a message names it."""
    if "endpoints" not in keys:
        return {name: keys}
    listed, common = keys["endpoints"], {key: value for key, value in keys.items() if key != "endpoints"}
    if not isinstance(listed, list) or not listed or not all(isinstance(table, dict) for table in listed):
        raise DataError(f"{name} cannot be run:\n  Begin each endpoint with the line [[endpoints]].")
    names = [table.get("name") for table in listed]
    if not all(isinstance(label, str) and label for label in names) or len(set(names)) < len(names):
        raise DataError(f'{name} cannot be run:\n  Each endpoint needs a name of its own, as in name = "PFS".')
    places = [f"{name}, for the endpoint {table['name']}," for table in listed]
    return {place: _of_endpoint(common, table, place) for place, table in zip(places, listed, strict=True)}


def _converted(plan_keys: Keys, name: str) -> Keys:
    """Return a plan of an earlier version as one of the present version that does the same."""
    implied = [_implied_keys(plan_keys["version"], keys) for keys in _endpoints(plan_keys, name).values()]
    if "endpoints" not in plan_keys:
        return _merged(plan_keys, implied[0] | {"version": VERSION})
    endpoints = []
    for endpoint, added in zip(plan_keys["endpoints"], implied, strict=True):
        replaced = {key for table in added.values() for key in table}
        endpoints.append(_merged({key: value for key, value in endpoint.items() if key not in replaced}, added))
    return plan_keys | {"version": VERSION, "endpoints": endpoints}


def _read(keys: Keys, name: str) -> Plan:
    """Check each endpoint's plan, and return the whole.

    What every endpoint sets need not be in the common tables, so the first one's plan stands for the whole.
    """
    plans = [_checked(endpoint, place) for place, endpoint in _endpoints(keys, name).items()]
    whole = plans[0].model_copy()
    if "endpoints" in keys:
        whole._endpoints = {table["name"]: plan for table, plan in zip(keys["endpoints"], plans, strict=True)}
    for label, plan in whole.endpoints.items():
        if (first := plan.model.second_reader_of) is not None and (first == label or first not in whole.endpoints):
            raise DataError(f"{name} cannot be run:\n  second_reader_of is {first!r}, and must name another endpoint.")
    return whole


def parse_plan(content: bytes, name: str) -> tuple[Plan, str]:
    """Return the plan and its text, both at the present version. Every fault in its keys is reported at once."""
    try:
        text = re.sub(r"\r(?!\n)", "\n", decode(content, None))
        keys = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{name} is not valid TOML: {error}.{_about_the_line(text, str(error))}") from None
    except (DataError, RecursionError):
        raise DataError(f"{name} is not valid TOML: it is not plain text, or is nested too deeply.") from None
    version = keys.get("version")
    if type(version) is not int or version == VERSION:  # the plan's own check names a version of another type
        return _read(keys, name), text
    if version not in range(1, VERSION):
        raise DataError(f"{name} has version {version}, and this jaxsurv reads versions 1 to {VERSION}.")
    plan = _read(converted := _converted(keys, name), name)
    plan._converted_from = version
    return (
        plan,
        f"# Converted from version {version}. Its paths are from the folder of the original.\n{_as_toml(converted)}",
    )
