"""A package imports only from those before it, and some libraries stay in one package."""

import ast
import importlib
from pathlib import Path

import pytest

import jaxsurv

ROOMS = [
    "errors",
    "arrays",
    "numerics",
    "runtime",
    "data",
    "datasets",
    "files",
    "results",
    "models",
    "presmoothing",
    "weighting",
    "core",
    "assumptions",
    "estimands",
    "imputation",
    "analytic",
    "kernels",
    "bayes",
    "sensitivity",
    "simulation",
    "report",
    "cli",
]
PACKAGE = Path(jaxsurv.__file__).parent


def imports(room):
    files = list((PACKAGE / room).rglob("*.py")) or [PACKAGE / f"{room}.py"]
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_every_package_is_listed():
    assert {path.stem for path in PACKAGE.iterdir() if path.name[0] != "_" and path.name != "py.typed"} == set(ROOMS)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_go_one_way(room):
    names = list(imports(room))
    assert room == "cli" or ["jaxsurv"] not in names
    used = {name[1] for name in names if name[0] == "jaxsurv" and name[1:]} - {"__version__"}
    assert used <= set(ROOMS[: ROOMS.index(room) + 1])
    libraries = {name[0] for name in names}
    assert room == "bayes" or not libraries & {"numpyro", "arviz"}
    assert room == "data" or "formulaic" not in libraries
    assert room not in ("numerics", "runtime") or "pandas" not in libraries


@pytest.mark.parametrize("room", ROOMS)
def test_another_package_is_entered_by_its_door(room):
    theirs = [name for name in imports(room) if name[0] == "jaxsurv" and name[1:2] not in ([], [room], ["__version__"])]
    assert [name for name in theirs if any(part.startswith("_") for part in name)] == []


@pytest.mark.parametrize("door", sorted(PACKAGE.glob("*/__init__.pyi")), ids=lambda door: door.parent.name)
def test_a_door_offers_only_what_is_asked_for(door):
    room = door.parent.name
    asked = {name[2] for other in ROOMS for name in imports(other) if name[:2] == ["jaxsurv", room]}
    assert set(importlib.import_module(f"jaxsurv.{room}").__all__) <= asked
