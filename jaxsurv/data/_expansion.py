"""Multiplying out a formula's terms. formulaic sees each call only as a name, since calls may be written as in R."""

import math
import re
from collections.abc import Callable

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from jaxsurv.data._syntax import (
    depths,
    masked,
    require_modest,
    respaced,
)
from jaxsurv.errors import DataError

_MOST_PRODUCTS = 20_000
_NAME = re.compile(r"(?:\w+::)?[\w.]+")
_CONDITION = re.compile(r"[<>&!]|==")
_STAND_IN = "_factor_"
_HABITS = {
    "`.` operator": "name the columns in place of '.'",
    "Missing operator": "join terms with +, and put a name that has spaces or brackets in `backticks`",
}
"""Advice in place of the parser's message, when that holds this text."""


def _outer(blanked: str) -> str:
    """Return the characters of a masked text that are in no bracket."""
    return "".join(mark for mark, depth in zip(blanked, depths(blanked), strict=True) if depth == 0)


def _closing(blanked: str, opening: int) -> int:
    """Return the place after the bracket that closes the one at `opening`."""
    if 0 not in (inside := depths(blanked[opening:])):
        raise SyntaxError("a bracket is never closed")
    return opening + inside.index(0) + 1


def _with_names(text: str, stand_in: Callable[[str], str]) -> str:
    """Return the terms with a name in place of each call, each expression in braces, and each bracketed condition."""
    blanked, pieces, place = masked(text), [], 0
    while place < len(text):
        name, end = _NAME.match(blanked, place), place + 1
        piece = text[place]
        if name:
            end = name.end()
            piece = text[place:end]
            if blanked[end : end + 1] in ("(", "["):
                while blanked[end : end + 1] in ("(", "["):
                    end = _closing(blanked, end)
                piece = stand_in(text[place:end])
        elif piece in "({":
            close = _closing(blanked, place)
            if piece == "{" or _CONDITION.search(_outer(blanked[place + 1 : close - 1])):
                piece, end = stand_in(text[place + 1 : close - 1]), close
        pieces.append(piece)
        place = end
    return "".join(pieces)


def _products(tree: ASTNode | Token) -> float:
    """Return a bound on the number of terms that formulaic would form, without forming them."""
    nodes, sizes = [tree], dict[int, float]()
    for node in nodes:
        nodes += node.args if hasattr(node, "operator") else ()
    for node in reversed(nodes):
        if not hasattr(node, "operator"):
            sizes[id(node)] = 1.0
            continue
        parts, symbol = [sizes[id(part)] for part in node.args], node.operator.symbol
        if symbol in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            size = min(max(parts[0], 2), 1e6) ** min(int(power) if power.isdigit() else 1, 20)
        else:
            size = (math.prod(parts) if symbol in ("*", ":") else 0) + (sum(parts) if symbol != ":" else 0)
        sizes[id(node)] = min(size, 1e100)
    return sizes[id(tree)]


def expand(text: str) -> tuple[list[Term], list[Factor]]:
    """Return the terms in R's order, and every computed factor that was written, even in a term that was removed."""
    require_modest(text)
    names: dict[str, str] = {}

    def stand_in(expression: str) -> str:
        return f" {names.setdefault(respaced(expression), f'{_STAND_IN}{len(names)}_')} "

    try:
        outer = _outer(masked(text))
        if _CONDITION.search(outer) and re.search(r"[+*:]", outer):
            raise SyntaxError("put each condition in brackets of its own, as in arm + (age > 60)")
        source = stand_in(text) if _CONDITION.search(outer) else _with_names(text, stand_in)
        if (work := _products(DefaultFormulaParser().get_ast(source))) > _MOST_PRODUCTS:
            raise SyntaxError(f"they expand to some {work:.0e} products, and the limit is {_MOST_PRODUCTS:,}")
        parsed = Formula(source)
    except DataError:
        raise
    except (FormulaicError, SyntaxError) as error:
        said = str(error).partition("\n")[0].rstrip(".")
        for expression, name in names.items():
            said = said.replace(name, expression)
        reason = next((advice for sign, advice in _HABITS.items() if sign in said), said)
        raise DataError(f"Cannot read the terms {text!r}: {reason}.") from None
    except (ValueError, RecursionError, LookupError, AttributeError, TypeError, StopIteration):
        raise DataError(f"Cannot read the terms {text!r}. Write them as in 'arm * sex + log(age)'.") from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"Cannot read the terms {text!r}: a formula has one part, so | goes inside I(...).")
    computed = {name: Factor(expression, eval_method="python") for expression, name in names.items()}
    terms = [Term(computed.get(factor.expr, factor) for factor in term.factors) for term in parsed]
    for factor in (factor for term in parsed for factor in term.factors if factor.eval_method.value == "python"):
        raise DataError(f"Cannot read {factor.expr} in the terms {text!r}. Put it inside I(...).")
    return list(dict.fromkeys(terms)), list(computed.values())
