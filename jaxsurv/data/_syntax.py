"""Parsing the text of an expression, written as in Python or as in R."""

import ast
import io
import itertools
import re
import tokenize
from collections.abc import Iterator

from jaxsurv.errors import DataError

# `a == 1 & b == 2` must mean what it does in R and in `DataFrame.query`, not Python's `a == (1 & b) == 2`.
_OPERATORS = {"&": "and", "|": "or", "~": "not", "!": "not", "^": "**", "TRUE": "True", "FALSE": "False"}
_QUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`|(%in%|&&|\|\||\bis\.na\b)""")
_SPELLINGS = {"%in%": " in ", "&&": "&", "||": "|", "is.na": "isna"}
MOST_CHARACTERS, MOST_NESTING = 20_000, 30
_PLACEHOLDER = "_quoted_column_"


def require_modest(text: str) -> None:
    """Refuse text that is too long, or too deeply nested, to be anyone's model."""
    if len(text) > MOST_CHARACTERS:
        raise DataError(f"{text[:40]!r}... has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}.")
    depth = max(itertools.accumulate(((mark in "([{") - (mark in ")]}") for mark in text), initial=0))
    if depth > MOST_NESTING:
        raise DataError(
            f"{text[:40]!r}... nests {depth:,} deep, and the limit is {MOST_NESTING}. Compute it as a column."
        )


def parse(text: str, *, logical: bool = True) -> ast.expr:
    """The syntax tree of `text`. A name in backticks becomes a plain name. Nothing is evaluated."""
    require_modest(text)
    quoted: list[str] = []

    def protect(match: re.Match[str]) -> str:
        if match[2] is not None:
            quoted.append(match[2])
            return f" {_PLACEHOLDER}{len(quoted) - 1} "
        return match[1] or _SPELLINGS[match[3]]

    source = " ".join(_QUOTED.sub(protect, text).splitlines()).strip()
    try:
        if logical:
            words = [token.string for token in tokenize.generate_tokens(io.StringIO(source).readline)]
            if any(word.startswith("#") for word in words):
                raise SyntaxError("a column whose name has a # goes in backticks")
            source = " ".join(_OPERATORS.get(word, word) for word in words).strip()
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, tokenize.TokenError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "unbalanced or too deeply nested"
        raise DataError(
            f"Cannot read {text!r}: {reason}. Compare with ==, and put a name with spaces in `backticks`."
        ) from None
    names = {f"{_PLACEHOLDER}{place}": name for place, name in enumerate(quoted)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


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


def names_read(node: ast.AST) -> Iterator[str]:
    """The names, dotted ones too, whose values `node` reads. A function's own name is not among them."""
    if isinstance(node, ast.Call):
        if dotted_name(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value)
        owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        for child in (*owner, *node.args, *node.keywords):
            yield from names_read(child)
    elif (name := dotted_name(node)) is not None:
        yield name
    else:
        for part in ast.iter_child_nodes(node):
            yield from names_read(part)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each `separator` that is in no bracket and no quotation."""
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    pieces, depth, begin = [], 0, 0
    for place, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            pieces.append(text[begin:place].strip())
            begin = place + 1
    return [*pieces, text[begin:].strip()]


def call_arguments(text: str, *functions: str) -> list[str] | None:
    """The text of each argument, if `text` is one call of one of `functions`."""
    match = re.fullmatch(r"\s*([\w.]+)\s*\((.*)\)\s*", text, re.DOTALL)
    if match is None or match[1] not in functions:
        return None
    masked, depth = _QUOTED.sub("_", match[2]), 0
    for character in masked:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return None
    return [piece for piece in split_outside_brackets(match[2], ",") if piece]
