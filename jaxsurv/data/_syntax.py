"""Parsing the text of an expression, written as in Python or as in R."""

import ast
import functools
import itertools
import keyword
import re
import warnings
from collections.abc import Iterator

import numpy as np

from jaxsurv.errors import DataError

MOST_CHARACTERS, MOST_NESTING = 20_000, 30
RANGE = "_from_to"
"""The function that R's `1:3` becomes."""
_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_QUOTED = re.compile(rf"{_TEXT}|`[^`]*`")
_NUMBER = r"0[xob][0-9a-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?"
_TOKEN = re.compile(
    rf"[rf]?(?:{_TEXT})|`[^`]*`|{_NUMBER}|(?:\w+::)?[\w.]+|%(?:in|/)?%|&&|\|\||\*\*|//|<<|>>|[<>=!:]=|\S", re.DOTALL
)
# `a == 1 & b == 2` must mean what it does in R and in `DataFrame.query`, not Python's `a == (1 & b) == 2`.
_SPELLINGS = {
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "^": "**",
    "TRUE": "True",
    "FALSE": "False",
    "NULL": "None",
}
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_TIGHT = {"%in%": "({} in {})", "%%": "({} % {})", "%/%": "({} // {})"}
_ENDS_NEGATION = {"and", "or", ",", "if", "else", "for"}
_ENDS_OPERAND = {*_ENDS_NEGATION, *_TIGHT, *"+-*/%<>=:!", "//", "<=", ">=", "==", "!=", "in", "not"}
_PLACEHOLDER = "_quoted_column_"


def require_modest(text: str) -> None:
    """Refuse text that is too long, or too deeply nested, to be anyone's model."""
    if len(text) > MOST_CHARACTERS:
        raise DataError(f"{text[:40]!r}... has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}.")
    depth = max(itertools.accumulate(((mark in "([{") - (mark in ")]}") for mark in masked(text)), initial=0))
    if depth > MOST_NESTING:
        raise DataError(
            f"{text[:40]!r}... nests {depth:,} deep, and the limit is {MOST_NESTING}. Compute it as a column."
        )


def _protect(text: str, names: list[str]) -> list[str]:
    """The tokens of `text`, in which each name that Python would misread is a placeholder for one of `names`."""

    def stand_in(name: str) -> str:
        names.append(name)
        return f"{_PLACEHOLDER}{len(names) - 1}"

    tokens, found = _TOKEN.findall(text), list[str]()
    is_python = "lambda" in tokens and ":" in tokens
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        if token == "#":
            raise SyntaxError("a column whose name has a # goes in backticks")
        if token[0] == "`" and len(token) > 1:
            token = stand_in(token[1:-1])
        elif re.fullmatch(_NUMBER, token):
            token = token.removesuffix("L")
        elif (
            re.fullmatch(r"(?:\w+::)?[\w.]+", token)
            and token not in _KEYWORDS
            and not (is_python and token == "lambda")
        ):
            token = token.rpartition("::")[2]
            follows = token[0] == "." and bool(found) and found[-1] not in (*_ENDS_OPERAND, *"([{^&|~", "**")
            if following == "=" and not token.isidentifier():
                token = token.replace(".", "_")
            elif not (follows or _is_plain(token)):
                owner, dot, method = token.rpartition(".")
                is_method = following == "(" and owner not in ("", "as", "is")
                token = stand_in(owner) + dot + method if is_method else stand_in(token)
        found.append(token)
    return found


def _is_plain(name: str) -> bool:
    return name.isascii() and all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))


def _bind(items: list[str], ranges: bool) -> str:
    """One level of brackets, with R's operators bound as tightly as R binds them."""

    def is_sign(place: int) -> bool:
        return items[place] in ("+", "-") and (place == 0 or items[place - 1] in (*_ENDS_OPERAND, "**"))

    for patterns in ({":": RANGE + "({}, {})"} if ranges and "lambda" not in items else {}, _TIGHT):
        while (place := next((k for k, item in enumerate(items) if item in patterns), None)) is not None:
            ends = [k for k, item in enumerate(items) if item in _ENDS_OPERAND and not is_sign(k)]
            first = max((k for k in ends if k < place), default=-1) + 1
            last = min((k for k in ends if k > place), default=len(items))
            sides = " ".join(items[first:place]), " ".join(items[place + 1 : last])
            if not all(sides):
                raise SyntaxError(f"{items[place]} needs a value on each side")
            items[first:last] = [patterns[items[place]].format(*sides)]
    for place in reversed([k for k, item in enumerate(items) if item == "!"]):
        last = next((k for k in range(place, len(items)) if items[k] in _ENDS_NEGATION), len(items))
        items[place:last] = [f"(not {' '.join(items[place + 1 : last])})"]
    return " ".join(items)


def _as_python(tokens: list[str]) -> str:
    levels: list[list[str]] = [[""]]
    for token in tokens:
        if token in ("(", "[", "{"):
            levels.append([token])
        elif token in (")", "]", "}") and len(levels) > 1:
            opening, *items = levels.pop()
            levels[-1].append(opening + _bind(items, opening == "(") + token)
        else:
            levels[-1].append(_SPELLINGS.get(token, token))
    if len(levels) > 1:
        raise SyntaxError("a bracket is never closed")
    return _bind(levels[0][1:], True)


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
        tree = _tree(_as_python(_protect(text, names)))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg.partition(". ")[0] if isinstance(error, SyntaxError) else "it is too long"
        raise DataError(
            f"Cannot read {text!r}: {reason}. Compare with ==, and put a name with spaces in `backticks`."
        ) from None
    real = {f"{_PLACEHOLDER}{place}": name for place, name in enumerate(names)}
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
        if "^" not in _QUOTED.sub("", text):
            places = itertools.count()
            source = re.sub(r"`[^`]*`", lambda _: f" {_PLACEHOLDER}{next(places)}_ ", text)
            spaced = ast.unparse(_tree(" ".join(source.splitlines()).strip()))
            spaced = re.sub(rf"{_PLACEHOLDER}(\d+)_", lambda match: f"`{names[int(match[1])]}`", spaced)
            if ast.dump(parse(spaced)) == ast.dump(tree):
                return spaced
    except (SyntaxError, ValueError, RecursionError):
        pass
    return " ".join(line.strip() for line in text.strip().splitlines())


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() and name not in (*_KEYWORDS, *_SPELLINGS) else f"`{name}`"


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
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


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
