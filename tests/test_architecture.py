"""A package imports only from those before it, and some libraries stay in one package."""

import ast
import graphlib
import importlib
from pathlib import Path

import pytest

import jaxsurv

ROOMS = [
    "errors",
    "arrays",
    "native",
    "numerics",
    "runtime",
    "data",
    "datasets",
    "files",
    "results",
    "estimators.standard",
    "estimators.presmoothing",
    "estimators.weighting",
    "core",
    "assumptions",
    "estimands",
    "engines.imputation",
    "engines.analytic",
    "kernels",
    "engines.bayes",
    "analysis",
    "simulation",
    "report",
    "cli",
]
PACKAGE = Path(jaxsurv.__file__).parent


def files_of(room):
    folder = PACKAGE / room.replace(".", "/")
    return sorted(folder.rglob("*.py")) or [folder.with_suffix(".py")]


def imported_by(file):
    """Yield the dotted name of all that a file imports, inside its functions and for type checking too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(room):
    return [name for file in files_of(room) for name in imported_by(file)]


def room_of(name):
    return next((room for room in ROOMS if f"{name}.".startswith(f"jaxsurv.{room}.")), None)


def test_every_module_is_in_a_listed_package():
    listed = {file for room in ROOMS for file in files_of(room)}
    assert {file for file in PACKAGE.rglob("*.py") if not file.name.startswith("__")} <= listed


@pytest.mark.parametrize("room", ROOMS)
def test_imports_go_one_way(room):
    names = imports(room)
    assert room == "cli" or "jaxsurv" not in names
    assert set(map(room_of, names)) <= {None, *ROOMS[: ROOMS.index(room) + 1]}
    libraries = {name.partition(".")[0] for name in names}
    assert room == "engines.bayes" or not libraries & {"numpyro", "arviz"}
    assert room == "data" or "formulaic" not in libraries
    assert room not in ("numerics", "runtime") or "pandas" not in libraries


@pytest.mark.parametrize("room", ROOMS)
def test_another_package_is_entered_by_its_door(room):
    assert [name for name in imports(room) if room_of(name) not in (None, room) and "._" in name] == []


@pytest.mark.parametrize(
    "room", [room for room in ROOMS if (PACKAGE / room.replace(".", "/") / "__init__.pyi").exists()]
)
def test_a_door_offers_only_what_is_asked_for(room):
    asked = {name.removeprefix(f"jaxsurv.{room}.") for other in ROOMS for name in imports(other)}
    assert set(importlib.import_module(f"jaxsurv.{room}").__all__) <= asked


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
        if not file.name.startswith("__")
    }
    graph = {
        module: {home for name in imported_by(file) for home in (name, name.rpartition(".")[0]) if home in modules}
        for module, file in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
