"""Every module imports, and so does every declared dependency. `.ci/run` repeats this on the lowest versions."""

import importlib
import pkgutil
import re
import tomllib
from pathlib import Path

import jaxsurv as js

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_every_dependency_has_a_lower_bound_and_imports():
    for requirement in PROJECT["dependencies"]:
        bounded = re.match(r"([\w-]+)>=\d", requirement)
        assert bounded, requirement
        importlib.import_module(bounded[1].removeprefix("python-").replace("-", "_"))


def test_every_module_imports_and_every_public_name_resolves():
    modules = [importlib.import_module(each.name) for each in pkgutil.walk_packages(js.__path__, "jaxsurv.")]
    assert js.simulation in modules
    assert [name for name in js.__all__ if not hasattr(js, name)] == []
