"""Reading a plan's TOML file."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jaxsurv.data import listing, suggestion
from jaxsurv.errors import DataError
from jaxsurv.files import decode
from jaxsurv.report._keys import WHOLE, Analyses, Data, Dropout, Model, Plan
from jaxsurv.report._versions import VERSION, Keys, as_toml, implied_keys

_OVERRIDDEN: dict[str, type[BaseModel]] = {"data": Data, "model": Model, "dropout": Dropout, "analyses": Analyses}
_TIMED = ("rmst", "survival", "quantile", "cumulative_incidence")
_A_TYPE = re.compile(r"(constrained-)?(str|int|float|bool|date)|list\[.*")


def _keys_beside(path: tuple[int | str, ...]) -> list[str]:
    part: Any = Plan
    for name in path[:-1]:
        part = part if isinstance(name, int) else part.model_fields[name].annotation
        part = next(iter(get_args(part)), part)
    return [*part.model_fields, *["endpoints"] * (part is Plan)]


def _explain(problem: ErrorDetails) -> tuple[str, str]:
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
    """The line at which TOML's parser stopped, and what is likely to be wrong in it."""
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = {
        r"\\": "A Windows path goes in 'single quotes'.",
        r"[^\S \t\r]": "It has a no-break or other special space: type a plain one.",
        "[“”‘’]": "It has curly quotes: type straight ones.",
    }
    said = [hint for pattern, hint in hints.items() if re.search(pattern, line)]
    return " ".join([f" The line is: {line.strip()[:80]}\n ", *said]).rstrip()


def _conflicts(plan: Plan) -> Iterator[str]:
    """Keys that do not go together."""
    model, names = plan.model, [WHOLE, *(each.name for each in plan.subgroups)]
    if model.treatments and model.treatment is not None:
        yield "model.treatment and model.treatments are both given. Keep one."
    if model.one_sided_alpha is not None and "level" in model.model_fields_set:
        yield "model.level and model.one_sided_alpha are both given. Keep one."
    if len(set(names)) < len(names):
        yield f"Each subgroup needs a name of its own, other than {WHOLE!r}, which is the whole population's."
    if len({each.name for each in plan.analyses.scenarios}) < len(plan.analyses.scenarios):
        yield "Each of analyses.scenarios needs a name of its own."
    for each in plan.analyses.scenarios:
        place, given = f"In the scenario {each.name!r},", each.model_fields_set
        needs = {
            "at": (f"the estimands {listing(_TIMED)}", each.estimand in _TIMED),
            "stopped": ("retrieved_dropout", "retrieved_dropout" in each.assumed),
            "kendall_tau": ("copula", "copula" in each.assumed),
            "family": ("copula", "copula" in each.assumed),
            "dist": ("parametric and time_ratio", "parametric" in each.assumed or each.estimand == "time_ratio"),
        }
        for key, (user, used) in needs.items():
            if used and getattr(each, key) is None:
                yield f"{place} {key} is missing, and is needed for {user}."
            if key in given and not used:
                yield f"{place} {key} is only for {user}."
        if each.estimand == "quantile" and (each.at or 0) >= 1:
            yield f"{place} at is the share who have had the event, such as 0.5 for the median."
        if each.margin is not None and not plan.tips(each):
            yield f"{place} margin is for its tipping points. Add tipping_point = true."
        if each.margin is not None and each.estimand == "logrank":
            yield f"{place} the log-rank test has no margin."
        if each.margin is not None and each.margin <= 0 and each.estimand.endswith("ratio"):
            yield f"{place} margin is a ratio, and must be above 0."
        if each.by_reason and plan.dropout.reason is None:
            yield f"{place} by_reason needs dropout.reason."


def _checked(found: Keys, name: str) -> Plan:
    try:
        plan = Plan.model_validate(found)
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


def _merged(common: Keys, own: Keys) -> Keys:
    """Key by key, within tables too."""
    merged = {key: value for key, value in common.items() if _REPLACES.get(key) not in own}
    for key, value in own.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if both else value
    return merged


def _of_endpoint(common: Keys, own: Keys, name: str) -> Keys:
    """A key may stand alone, as `formula`, or under its table, as `model.formula`. An analysis is left out by false."""
    tables: Keys = {}
    for key, value in own.items():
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


def _endpoints(found: Keys, name: str) -> dict[str, Keys]:
    """Return each endpoint's keys in full, under the words by which a message names it."""
    if "endpoints" not in found:
        return {name: found}
    listed, common = found["endpoints"], {key: value for key, value in found.items() if key != "endpoints"}
    if not isinstance(listed, list) or not listed or not all(isinstance(each, dict) for each in listed):
        raise DataError(f"{name} cannot be run:\n  Begin each endpoint with the line [[endpoints]].")
    names = [each.get("name") for each in listed]
    if not all(isinstance(each, str) and each for each in names) or len(set(names)) < len(names):
        raise DataError(f'{name} cannot be run:\n  Each endpoint needs a name of its own, as in name = "PFS".')
    places = [f"{name}, for the endpoint {own['name']}," for own in listed]
    return {place: _of_endpoint(common, own, place) for place, own in zip(places, listed, strict=True)}


def _converted(found: Keys, name: str) -> Keys:
    """Return a plan of an earlier version as one of the present version that does the same."""
    implied = [implied_keys(found["version"], keys) for keys in _endpoints(found, name).values()]
    if "endpoints" not in found:
        return _merged(found, implied[0] | {"version": VERSION})
    endpoints = []
    for own, added in zip(found["endpoints"], implied, strict=True):
        replaced = {key for table in added.values() for key in table}
        endpoints.append(_merged({key: value for key, value in own.items() if key not in replaced}, added))
    return found | {"version": VERSION, "endpoints": endpoints}


def _read(found: Keys, name: str) -> Plan:
    """What every endpoint sets need not be in the common tables, so the first one's plan stands for the whole."""
    plans = [_checked(keys, place) for place, keys in _endpoints(found, name).items()]
    whole = plans[0].model_copy()
    if "endpoints" in found:
        whole._endpoints = {own["name"]: plan for own, plan in zip(found["endpoints"], plans, strict=True)}
    return whole


def parse_plan(content: bytes, name: str) -> tuple[Plan, str]:
    """Return the plan and its text, both at the present version. Every fault in its keys is reported at once."""
    try:
        text = re.sub(r"\r(?!\n)", "\n", decode(content, None))
        found = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{name} is not valid TOML: {error}.{_about_the_line(text, str(error))}") from None
    except (DataError, RecursionError):
        raise DataError(f"{name} is not valid TOML: it is not plain text, or is nested too deeply.") from None
    version = found.get("version")
    if type(version) is not int or version == VERSION:  # the plan's own check names a version of another type
        return _read(found, name), text
    if version not in range(1, VERSION):
        raise DataError(f"{name} has version {version}, and this jaxsurv reads versions 1 to {VERSION}.")
    plan = _read(converted := _converted(found, name), name)
    plan._converted_from = version
    return (
        plan,
        f"# Converted from version {version}. Its paths are from the folder of the original.\n{as_toml(converted)}",
    )
