"""Rewriting R's operators and names as Python that means the same."""

import keyword
import re

RANGE = "_from_to"
"""The function that R's `1:3` becomes."""
_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
QUOTED = re.compile(rf"{_TEXT}|`[^`]*`")
_NUMBER = r"0[xob][0-9a-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?"
_TOKEN = re.compile(
    rf"[rf]?(?:{_TEXT})|`[^`]*`|{_NUMBER}|(?:\w+::)?[\w.]+|%(?:in|/)?%|&&|\|\||\*\*|//|<<|>>|[<>=!:]=|\S", re.DOTALL
)
# `a == 1 & b == 2` must mean what it does in R and in `DataFrame.query`, not Python's `a == (1 & b) == 2`.
SPELLINGS = {
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "^": "**",
    "TRUE": "True",
    "FALSE": "False",
    "NULL": "None",
}
KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
_TIGHT = {"%in%": "({} in {})", "%%": "({} % {})", "%/%": "({} // {})"}
_ENDS_NEGATION = {"and", "or", ",", "if", "else", "for"}
_ENDS_OPERAND = {*_ENDS_NEGATION, *_TIGHT, *"+-*/%<>=:!", "//", "<=", ">=", "==", "!=", "in", "not"}
PLACEHOLDER = "_quoted_column_"


def tokens_of(text: str, names: list[str]) -> list[str]:
    """The tokens of `text`, in which each name that Python would misread is a placeholder for one of `names`."""

    def stand_in(name: str) -> str:
        names.append(name)
        return f"{PLACEHOLDER}{len(names) - 1}"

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
            re.fullmatch(r"(?:\w+::)?[\w.]+", token) and token not in KEYWORDS and not (is_python and token == "lambda")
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


def as_python(tokens: list[str]) -> str:
    levels: list[list[str]] = [[""]]
    for token in tokens:
        if token in ("(", "[", "{"):
            levels.append([token])
        elif token in (")", "]", "}") and len(levels) > 1:
            opening, *items = levels.pop()
            levels[-1].append(opening + _bind(items, opening == "(") + token)
        else:
            levels[-1].append(SPELLINGS.get(token, token))
    if len(levels) > 1:
        raise SyntaxError("a bracket is never closed")
    return _bind(levels[0][1:], True)
