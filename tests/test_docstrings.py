"""Every public function, class and method documents each argument and what it returns.

Any examples run as doctests.
"""

import enum
import inspect
import re

import jaxsurv as js
from jaxsurv.results._base import Result

PROTOCOLS = js.assumptions.Assumption, js.estimands.Estimand


def public(name, thing):
    """Functions and classes, and the methods of those. A form of hazard has methods only for the engines."""
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from public(f"{name}.{member}", getattr(thing, member))
        return
    yield name, thing
    if inspect.isclass(thing):
        for member, method in inspect.getmembers(thing, inspect.isfunction):
            if thing not in PROTOCOLS and any(issubclass(thing, base) and hasattr(base, member) for base in PROTOCOLS):
                continue  # the protocol documents its arguments
            if member[0] != "_" and method.__module__.startswith("jaxsurv.") and thing is not js.assumptions.Continuous:
                yield f"{name}.{member}", method


def results(base=Result):
    """Some are only returned, and have no public name. The command's own are printed, and never returned."""
    for each in base.__subclasses__():
        if each.__module__.startswith("jaxsurv.") and not each.__module__.startswith("jaxsurv.cli."):
            yield from () if each.__name__.startswith("_") else public(each.__name__, each)
            yield from results(each)


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def gaps(thing):
    is_class = inspect.isclass(thing)
    text = inspect.cleandoc(thing.__doc__ or "") if is_class else inspect.getdoc(thing) or ""
    if is_class and issubclass(thing, Exception | enum.Enum | Result):  # users get these, and do not make them
        return [] if text else ["a docstring"]
    taken = {name for name in inspect.signature(thing).parameters if name != "self" and name[0] != "_"}
    listed = section(text, "Args") or (section(text, "Attributes") if taken else "")
    entries = re.findall(r"^    (\w[\w, ]*|\*+\w+):", listed, re.MULTILINE)
    described = {name.strip("* ") for entry in entries for name in entry.split(",")}
    found = [f"the argument {name}" for name in sorted(taken - described)]
    found += [f"{name} is no argument" for name in sorted(described - taken)]
    if not is_class and not section(text, "Returns").strip():
        found.append("what it returns")
    return found


def test_everything_public_is_documented():
    things = dict(public("js", js)) | dict(results())
    assert {"js.cox", "js.Curves.rmst", "js.simulation.methods.Cox", "PriorFeedback.plot"} <= set(things)
    assert {name: found for name, thing in things.items() if (found := gaps(thing))} == {}


def test_gaps_are_found():
    def halve(number, exact):
        """Half of it.

        Args:
            number: Any.
            digits: How many.
        """

    assert gaps(halve) == [
        "the argument exact",
        "digits is no argument",
        "what it returns",
    ]


def test_every_signature_fits_a_screen():
    """An alias that help() expands, such as NumPy's ArrayLike, takes a hundred characters or more."""
    things = dict(public("js", js)) | dict(results())
    functions = {name: thing for name, thing in things.items() if inspect.isfunction(thing)}
    assert {
        name: size for name, thing in functions.items() if (size := len(str(inspect.signature(thing)))) > 1000
    } == {}
