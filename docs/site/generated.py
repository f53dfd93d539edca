"""MkDocs hooks for what nobody writes by hand: the reference, the commands' help, the changelog and the equations."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

import griffe
import typer
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import jaxsurv as js
from jaxsurv.cli._app import app

ROOT = Path(__file__).parents[2]
EQUATION = re.compile(r"(```.*?```|`[^`\n]*`)|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)


class Docstrings(griffe.Extension):
    """Let one entry of "Args" describe several arguments, and show an "Example" as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            several = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)
            obj.docstring.value = several.sub(lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)


def _public(module: ModuleType, prefix: str) -> Iterator[tuple[str, Any]]:
    for name in module.__all__:
        thing = getattr(module, name)
        yield from _public(thing, f"{prefix}.{name}") if inspect.ismodule(thing) else [(f"{prefix}.{name}", thing)]


def _page_of(name: str, thing: object) -> str:
    module = name.split(".")[1]
    if module in ("assumptions", "estimands", "simulation", "kernels"):
        return module
    return "results" if inspect.isclass(thing) else "functions"


def _entry(name: str, thing: Any) -> str:
    options = [f"heading: {name}", f"toc_label: {name.rpartition('.')[2]}", "heading_level: 2"]
    if re.match(r"js\.(assumptions|estimands|simulation\.methods)\.", name) and not name.endswith(
        ("Assumption", "Estimand")
    ):
        options += ["members: false", "inherited_members: false"]
    return f"::: {thing.__module__}.{thing.__qualname__}\n    options:\n" + "".join(f"      {one}\n" for one in options)


def _commands() -> Iterator[str]:
    yield "# Commands\n\n`jaxsurv COMMAND --help` prints the same."
    for name, command in typer.main.get_command(app).commands.items():
        yield f"## jaxsurv {name}\n\n{command.help}"
        rows, types = ["| Option | Meaning | Default |", "|---|---|---|"], get_type_hints(command.callback)
        for option in command.params:
            words = re.findall(r"(?<!class )'(\w+)'", str(types[option.name]))
            choices = " or ".join(f"`{word}`" for word in words)
            meaning = " ".join(filter(None, [option.help, choices and f"It is {choices}."]))
            default = "" if option.default is None or option.default is False else f"`{option.default}`"
            rows.append(f"| `{'`, `'.join(option.opts)}` | {meaning} | {'Required' if option.required else default} |")
        yield "\n".join(rows)


def on_files(files: Files, config: Any) -> None:
    pages = dict[str, list[str]]()
    for name, thing in _public(js, "js"):
        page = _page_of(name, thing)
        pages.setdefault(page, [f"# {page.capitalize()}"]).append(_entry(name, thing))
    pages["commands"] = list(_commands())
    for page, parts in pages.items():
        files.append(File.generated(config, f"api/{page}.md", content="\n\n".join(parts)))
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Typeset the equations as MathML, which a browser shows with no script."""

    def typeset(found: re.Match[str]) -> str:
        return found[1] or convert(found[2] or found[3], display="block" if found[2] else "inline")

    return EQUATION.sub(typeset, markdown).replace("```output", "```text")
