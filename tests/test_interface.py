"""What a release has offered keeps working: every line of interface.txt must still be true.

After adding to the interface, run `python -m tests.test_interface` to add its lines.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import jaxsurv as js
from jaxsurv.cli._app import app

PINNED = Path(__file__).with_name("interface.txt")


def signature(name, function):
    """A line for each parameter, so that a new option breaks no old line."""
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = "" if each.default is each.empty else f"={each.default!r}"[:40]
        position = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        if each.name != "self" and each.name[0] != "_":
            yield f"{name}({each.name}{default}){position}"


def offered(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from offered(f"{name}.{member}", getattr(thing, member))
    elif not inspect.isclass(thing):
        yield from signature(name, thing)
    elif dataclasses.is_dataclass(thing):
        fields = [each.name for each in dataclasses.fields(thing)]
        yield from signature(name, thing) if name.startswith("js.simulation") and "title" not in fields else [name]
        for member in (each for each in {*dir(thing), *fields} if each[0] != "_"):
            found = getattr(thing, member, None)
            yield from signature(f"{name}.{member}", found) if inspect.isfunction(found) else [f"{name}.{member}"]
    else:
        yield name


def interface():
    commands = typer.main.get_command(app).commands
    flags = [
        f"jaxsurv {name} {flag}" for name, each in commands.items() for option in each.params for flag in option.opts
    ]
    return {*offered("js", js), *flags}


def test_the_interface_is_the_pinned_one():
    pinned, now = set(PINNED.read_text(encoding="utf-8").splitlines()), interface()
    assert pinned - now == set(), "This breaks what was released."
    assert now - pinned == set(), "Pin the new names."


if __name__ == "__main__":
    PINNED.write_text(
        "\n".join(sorted({*PINNED.read_text(encoding="utf-8").splitlines(), *interface()})) + "\n", "utf-8"
    )
