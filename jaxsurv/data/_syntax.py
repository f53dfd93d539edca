"""Parsing the text of an expression, written as in Python or as in R."""

import ast
import functools
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np

from jaxsurv.data._dialect import KEYWORDS, PLACEHOLDER, QUOTED, SPELLINGS, as_python, tokens_of
from jaxsurv.errors import DataError

MOST_CHARACTERS, MOST_NESTING = 20_000, 30


def require_modest(text: str) -> None:
    """Refuse text that is too long, or too deeply nested, to be anyone's model."""
    if len(text) > MOST_CHARACTERS:
        raise DataError(f"{text[:40]!r}... has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}.")
    depth = max(itertools.accumulate(((mark in "([{") - (mark in ")]}") for mark in masked(text)), initial=0))
    if depth > MOST_NESTING:
        raise DataError(
            f"{text[:40]!r}... nests {depth:,} deep, and the limit is {MOST_NESTING}. Compute it as a column."
        )


def _tree(source: str) -> ast.expr:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(source, mode="eval").body


@functools.lru_cache(maxsize=2048)
def parse(text: str) -> ast.expr:
    """The syntax tree of `text`, which is shared and must not be changed. Nothing is evaluated."""
    require_modest(text)
    names: list[str] = []
    try:
        tree = _tree(as_python(tokens_of(text, names)))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg.partition(". ")[0] if isinstance(error, SyntaxError) else "it is too long"
        raise DataError(
            f"Cannot read {text!r}: {reason}. Compare with ==, and put a name with spaces in `backticks`."
        ) from None
    real = {f"{PLACEHOLDER}{place}": name for place, name in enumerate(names)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = real.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = real.get(node.arg, node.arg)
    return tree


def respaced(text: str) -> str:
    """A term's label: Python's own spacing if it is Python and that changes nothing, and else the user's text."""
    tree, names = parse(text), re.findall(r"`([^`]*)`", text)
    try:
        if "^" not in QUOTED.sub("", text):
            places = itertools.count()
            source = re.sub(r"`[^`]*`", lambda _: f" {PLACEHOLDER}{next(places)}_ ", text)
            spaced = ast.unparse(_tree(" ".join(source.splitlines()).strip()))
            spaced = re.sub(rf"{PLACEHOLDER}(\d+)_", lambda match: f"`{names[int(match[1])]}`", spaced)
            if ast.dump(parse(spaced)) == ast.dump(tree):
                return spaced
    except (SyntaxError, ValueError, RecursionError):
        pass
    return " ".join(line.strip() for line in text.strip().splitlines())


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() and name not in (*KEYWORDS, *SPELLINGS) else f"`{name}`"


def unquote(text: str) -> str:
    """A lone name in backticks without them; anything else as it is."""
    return text[1:-1] if re.fullmatch("`[^`]*`", text) else text


def dotted_name(node: ast.AST) -> str | None:
    """`x` or `ph.ecog`, if that is all the node is."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)) is not None:
        return f"{owner}.{node.attr}"
    return None


def callee(node: ast.Call) -> tuple[str, str, ast.expr | None]:
    """What is called: a prefix, which is "np.", "." for a method or else empty; a name; and a method's owner."""
    if not isinstance(node.func, ast.Attribute):
        return "", getattr(node.func, "id", ""), None
    owner, name = dotted_name(node.func.value), node.func.attr
    if owner == "contr":
        return "", f"contr.{name}", None
    if owner == "pd" and node.args:
        return "", name if name in ("isna", "isnull", "notna", "notnull") else f"pd.{name}", None
    return ("np.", name, None) if owner == "np" and node.args and name in vars(np) else (".", name, node.func.value)


def names_read(tree: ast.AST) -> Iterator[str]:
    """The names, dotted ones too, whose values `tree` reads. A function's own name is not among them."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Call):
            _, name, owner = callee(node)
            if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                yield str(node.args[0].value)
            waiting += reversed([*([] if owner is None else [owner]), *node.args, *node.keywords])
        elif (dotted := dotted_name(node)) is not None:
            yield dotted
        else:
            waiting += reversed(list(ast.iter_child_nodes(node)))


def masked(text: str) -> str:
    """`text` with every quotation blanked out, at the same length."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each `separator` that is in no bracket and no quotation."""
    pieces, depth, begin = [], 0, 0
    for place, character in enumerate(masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            pieces.append(text[begin:place].strip())
            begin = place + 1
    return [*pieces, text[begin:].strip()]


def call_arguments(text: str, *functions: str) -> list[str] | None:
    """The text of each argument, if `text` is one call of one of `functions`."""
    match = re.fullmatch(r"\s*(?:\w+::)?([\w.]+)\s*\((.*)\)\s*", text, re.DOTALL)
    if match is None or match[1] not in functions:
        return None
    depth = 0
    for character in masked(match[2]):
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return None
    return [piece for piece in split_outside_brackets(match[2], ",") if piece]
