"""Warning of an analysis that asks about something that the imputation model left out."""

from collections.abc import Iterable, Mapping, Sequence

from jaxsurv.data import RightSide, Table, columns_read, grouping_column, listing
from jaxsurv.errors import warn

Modelled = tuple[frozenset[str], ...]
"""Sets of columns whose joint effect the imputations carry."""


def grouping_columns(expressions: Iterable[str], table: Table) -> dict[str, frozenset[str]]:
    """The columns behind each grouping expression."""
    return {text: frozenset(columns_read(str(grouping_column(text, table).name), table)) for text in expressions}


def modelled_columns(rights: Sequence[RightSide], by: Sequence[str], table: Table) -> Modelled:
    """What imputing from these models, separately within `by`, preserves."""
    within = frozenset[str]().union(*grouping_columns(by, table).values())
    effects = [columns for right in rights for columns in right.term_columns(table).values()]
    effects += [frozenset[str]().union(*grouping_columns(right.strata, table).values()) for right in rights]
    return tuple(columns | within for columns in effects)


def omitted_terms(terms: Mapping[str, frozenset[str]], modelled: Modelled) -> list[str]:
    """Return those of these terms whose effect the imputed times do not carry."""
    return [term for term, columns in terms.items() if not any(columns <= effect for effect in modelled)]


def warn_of_omitted(terms: Mapping[str, frozenset[str]], modelled: Modelled) -> None:
    """Warn where the model cannot take the term: the times are drawn already, or the assumption reads no formula."""
    if omitted := omitted_terms(terms, modelled):
        warn(
            f"The analysis uses {listing(omitted)}, which is not in the imputation model: the imputed times ignore it, "
            "so its effect is pulled towards zero. Leave it out of the analysis, or impute by a model that has it."
        )
