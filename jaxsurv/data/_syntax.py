"""Parsing an expression, written as in R or as in Python, into Python's syntax tree. Nothing here evaluates it.

Python's `ast` does the parsing. First R's spellings are rewritten as Python's, names that Python would misread are
set aside, and brackets are put round the operators that R binds differently. From the tightest, R's order is:

    ^    unary -    :    %in% %% %/%    * /    + -    comparisons    !    &    |
"""

import ast
import functools
import itertools
import keyword
import re
import warnings
from collections.abc import Iterator

import numpy as np

from jaxsurv.errors import DataError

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


def _tokens(text: str, names: list[str]) -> list[str]:
    """Split text into tokens. A name that Python would misread, such as `in.hospital` or one in backticks, is appended
    to `names` and replaced by a placeholder.
    """

    def stand_in(name: str) -> str:
        names.append(name)
        return f"{_PLACEHOLDER}{len(names) - 1}"

    tokens, rewritten = _TOKEN.findall(text), list[str]()
    is_python = "lambda" in tokens and ":" in tokens
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        if token == "#":
            raise SyntaxError("a column whose name has a # goes in backticks")
        if token[0] == "`" and len(token) > 1:
            token = stand_in(token[1:-1])
        elif re.fullmatch(_NUMBER, token):
            token = token.removesuffix("L")  # R's integer
        elif (
            re.fullmatch(r"(?:\w+::)?[\w.]+", token)
            and token not in _KEYWORDS
            and not (is_python and token == "lambda")
        ):
            token = token.rpartition("::")[2]  # splines::ns is ns
            # A name that starts with a dot is a method if it follows a value, as in (a > 1).fillna(False).
            follows = token[0] == "." and bool(rewritten) and rewritten[-1] not in (*_ENDS_OPERAND, *"([{^&|~", "**")
            if following == "=" and not token.isidentifier():  # a keyword of R's, such as na.rm
                token = token.replace(".", "_")
            elif not (follows or _is_plain(token)):
                owner, dot, method = token.rpartition(".")
                is_method = following == "(" and owner not in ("", "as", "is")
                token = stand_in(owner) + dot + method if is_method else stand_in(token)
        rewritten.append(token)
    return rewritten


def _is_plain(name: str) -> bool:
    """Return whether Python reads a name, dotted or not, as that same name."""
    return name.isascii() and all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))


def _bind(items: list[str], ranges: bool) -> str:
    """Join the items within one pair of brackets, with brackets added so that R's operators bind as they do in R.

    A colon is a range only with `ranges`, since in square brackets and in braces it is Python's.
    """

    def is_sign(place: int) -> bool:
        return items[place] in ("+", "-") and (place == 0 or items[place - 1] in (*_ENDS_OPERAND, "**"))

    for operators in ({":": RANGE + "({}, {})"} if ranges and "lambda" not in items else {}, _TIGHT):
        while (place := next((k for k, item in enumerate(items) if item in operators), None)) is not None:
            ends = [k for k, item in enumerate(items) if item in _ENDS_OPERAND and not is_sign(k)]
            first = max((k for k in ends if k < place), default=-1) + 1
            last = min((k for k in ends if k > place), default=len(items))
            sides = " ".join(items[first:place]), " ".join(items[place + 1 : last])
            if not all(sides):
                raise SyntaxError(f"{items[place]} needs a value on each side")
            items[first:last] = [operators[items[place]].format(*sides)]
    for place in reversed([k for k, item in enumerate(items) if item == "!"]):
        last = next((k for k in range(place, len(items)) if items[k] in _ENDS_NEGATION), len(items))
        items[place:last] = [f"(not {' '.join(items[place + 1 : last])})"]
    return " ".join(items)


def _as_python(tokens: list[str]) -> str:
    """Return the tokens as Python's source, by rewriting each pair of brackets as it closes."""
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


_MOST_CHARACTERS, _MOST_NESTING = 20_000, 30


def require_modest(text: str) -> None:
    """Refuse text that is too long, or too deeply nested, to be anyone's model."""
    if len(text) > _MOST_CHARACTERS:
        raise DataError(f"{text[:40]!r}... has {len(text):,} characters, and the limit is {_MOST_CHARACTERS:,}.")
    if (depth := max(depths(masked(text)), default=0)) > _MOST_NESTING:
        raise DataError(
            f"{text[:40]!r}... nests {depth:,} deep, and the limit is {_MOST_NESTING}. Compute it as a column."
        )


def _tree(source: str) -> ast.expr:
    """Parse Python's source, without its warnings about escapes in strings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(source, mode="eval").body


@functools.lru_cache(maxsize=2048)
def parse(text: str) -> ast.expr:
    """Return the syntax tree of an expression. The tree is cached, and so must not be changed."""
    require_modest(text)
    names: list[str] = []
    try:
        tree = _tree(_as_python(_tokens(text, names)))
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
    """Return a term's label: with Python's spacing if it is Python and means the same, and else as it was typed."""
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
    """Return a column's name as a formula must write it, in backticks if it is not a plain name."""
    return name if name.isidentifier() and name not in (*_KEYWORDS, *_SPELLINGS) else f"`{name}`"


def unquote(text: str) -> str:
    """Return a lone name without its backticks, and any other text as it is."""
    return text[1:-1] if re.fullmatch("`[^`]*`", text) else text


def dotted_name(node: ast.AST) -> str | None:
    """Return the name, such as `x` or `ph.ecog`, if that is all that the node is."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)) is not None:
        return f"{owner}.{node.attr}"
    return None


def callee(node: ast.Call) -> tuple[str, str, ast.expr | None]:
    """Return what is called: a prefix ("np." for NumPy, "." for a method, or none), a name, and a method's owner."""
    if not isinstance(node.func, ast.Attribute):
        return "", getattr(node.func, "id", ""), None
    owner, name = dotted_name(node.func.value), node.func.attr
    if owner == "contr":
        return "", f"contr.{name}", None
    if owner == "pd" and node.args:
        return "", name if name in ("isna", "isnull", "notna", "notnull") else f"pd.{name}", None
    return ("np.", name, None) if owner == "np" and node.args and name in vars(np) else (".", name, node.func.value)


def names_read(tree: ast.AST) -> Iterator[str]:
    """Yield the names, dotted ones too, whose values a tree reads. A function's own name is not among them."""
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
    """Return text of the same length with every quotation blanked out, so that its brackets can be counted."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def depths(blanked: str) -> list[int]:
    """Return the number of brackets that are open after each character of a `masked` text."""
    return list(itertools.accumulate((mark in "([{") - (mark in ")]}") for mark in blanked))


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split text at each `separator` that is in no bracket and no quotation."""
    blanked = masked(text)
    cuts = [place for place, depth in enumerate(depths(blanked)) if depth == 0 and blanked[place] == separator]
    return [text[begin + 1 : end].strip() for begin, end in itertools.pairwise([-1, *cuts, len(text)])]


def call_arguments(text: str, *functions: str) -> list[str] | None:
    """Return the text of each argument if `text` is a single call of one of `functions`, and None if it is not."""
    match = re.fullmatch(r"\s*(?:\w+::)?([\w.]+)\s*\((.*)\)\s*", text, re.DOTALL)
    if match is None or match[1] not in functions or min(depths(masked(match[2])), default=0) < 0:
        return None
    return [piece for piece in split_outside_brackets(match[2], ",") if piece]
