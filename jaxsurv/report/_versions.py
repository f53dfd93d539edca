"""Converting a plan of version 1 or 2 to version 3. Nothing else knows that there were earlier versions."""

import datetime
import json
import re
from typing import Any

from jaxsurv.data import parse_formula

VERSION = 3
Keys = dict[str, Any]


def largest_time(formula: str) -> str:
    """Return the expression for the largest time of a formula's outcome, such as "max(time)"."""
    time = parse_formula(formula)[0].time
    return f"max(`{time}`)" if f"`{time}`" in formula else f"max({time})"


def implied_keys(version: int, keys: Keys) -> Keys:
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
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(name)} = {_value(inner)}" for name, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, datetime.date | float):
        return str(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def as_toml(keys: Keys) -> str:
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
