"""Guessing from a file's columns who dropped out."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxsurv.arrays import Flags
from jaxsurv.data import Table
from jaxsurv.report._reasons import BY_CODE, of_kind

REASONS = "reason evntdesc dcreascd dcsreas dropout_reason dcdecod cnsdtdsc"
"""The usual names, in order of trust. CNSDTDSC describes the date of censoring, and seldom its cause."""


class Guess(NamedTuple):
    """A plan's `dropout.who` and `dropout.reason`."""

    who: str
    reason: str | None


def quoted(name: str) -> str:
    """As an expression names a column."""
    return name if name.isidentifier() else f"`{name}`"


def _by_reason(reason: str, table: Table, censored: Flags) -> str:
    """Those with a reason for censoring, other than one that says that they stayed to the end, or died."""
    column = table.column(reason)
    if others := of_kind(column[censored].dropna().unique(), "stayed", "died"):
        return f"({quoted(reason)} not in {others}).fillna(False)"
    return f"{quoted(reason)}.notna()" if column.isna().any() else "True"


def guess_dropouts(table: Table, censored: Flags, given: str | None, candidates: Iterable[str]) -> Guess:
    """By the first column that names a way of leaving; failing that, by CNSR's codes, or by any column of reasons."""
    names = [given] if given else list(candidates)
    telling = [name for name in names if of_kind(table.column(name)[censored].dropna().unique(), "left")]
    codes = set(table.column("CNSR")[censored]) if "CNSR" in table else set()
    if not telling and not given and 1 in codes and len(codes) > 1:
        return Guess(BY_CODE, next(iter(names), "CNSR"))
    reason = next(iter(telling or names), None)
    if reason is None or (reason.upper() == "CNSDTDSC" and not telling and not given):
        return Guess("True", reason)
    return Guess(_by_reason(reason, table, censored), reason)
