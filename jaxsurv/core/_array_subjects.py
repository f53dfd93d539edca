"""The subjects of a simulated data set, under `jit`. A name is one of its entries, with a value for each subject."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsurv.core._cohort import Cohort, Grid, Grouping, Terms, last_rows
from jaxsurv.core._subjects import Part, Subjects
from jaxsurv.data import PerSubject, RightSide, call_arguments, listing, parse_right_side, suggestion
from jaxsurv.errors import DataError
from jaxsurv.estimators.standard import AftDesign, LogScale
from jaxsurv.numerics import TIE_TOLERANCE, Distribution, RiskSets, Ties, rank_in_strata, standardise

_TWO_VALUED = "the first with two values of "


class ArraySubjects(Subjects):
    """A column that makes groups holds 0, 1 and so on, and has two levels unless `levels` says more.

    `instant` marks those whose γ is +∞, so that they have a slot to fail in. `most` bounds the number of event times.
    `shapes` are further fields of the cohort.
    """

    def __init__(
        self,
        outcome: tuple[Array, Array, Array],
        entries: Mapping[str, Array],
        terms: str,
        ties: Ties = "efron",
        *,
        instant: ArrayLike = False,
        levels: Mapping[str, int] | None = None,
        most: int | None = None,
        shapes: Mapping[str, Any] | None = None,
        unknown_causes: bool = False,
    ) -> None:
        time, event, end = outcome
        seen = Cohort(time=time, status=event.astype(jnp.int8), weight=jnp.ones_like(time), end=time, imputed=event)
        seen = dataclasses.replace(seen, **shapes or {})
        censored = ~event & (last_rows(seen) > 0)
        imputed = censored & (end > time * (1 + TIE_TOLERANCE))
        self.cohort = dataclasses.replace(seen, end=jnp.where(imputed, end, time), imputed=imputed)
        self.ties, self.xp, self.stayed, self.strata = ties, jnp, censored & ~imputed, parse_right_side(terms).strata
        self.unknown_causes = unknown_causes and seen.causes > 1
        self._entries, self._text, self._levels, self._most = dict(entries), terms, dict(levels or {}), most
        self._instant, self._first = imputed & instant, dict[str, int]()
        self._faults: list[Array] = []
        self._terms: dict[str, Terms] = {}
        if shapes:
            early = False if seen.entry is None else ~(seen.entry < time)
            self.refuse(jnp.isnan(time) | early | ~(seen.weighting.weighed(seen.weight) >= 0), "A row is not valid", "")
            self.refuse((seen.status < 0) & (not self.unknown_causes), "An event has no cause", "")

    @property
    def valid(self) -> Array:
        """Whether the data have passed every check so far. Copies of these subjects add to the same record."""
        return ~jnp.array([False, *self._faults]).any()

    def refuse(self, rows: Array, problem: str, remedy: str) -> None:
        self._faults.append(jnp.any(rows))

    def _entry(self, name: str) -> Array:
        if name not in self._entries:
            raise DataError(
                f"The simulated data have no entry {name!r} with a value for each subject. "
                f"{suggestion(name, self._entries)} A name here is an entry, and not an expression."
            )
        return jnp.asarray(self._entries[name], jnp.float64)

    def numbers(self, name: str, option: PerSubject, needed: Array) -> Array:
        values = self._entry(option) if isinstance(option, str) else jnp.asarray(option, jnp.float64)
        self.refuse(needed & jnp.isnan(values), f"`{name}` is missing", "")
        return jnp.broadcast_to(values, needed.shape)

    def times(self, name: str, option: PerSubject) -> Array:
        return self.numbers(name, option, self.cohort.weight < 0)

    def flags(self, name: str, option: PerSubject, needed: Array) -> Array:
        values = self.numbers(name, option, needed)
        self.refuse(needed & (values != 0) & (values != 1), f"`{name}` is neither true nor false", "")
        return needed & (values == 1)

    def _order(self, name: str) -> list[int]:
        first = self._first.get(name, 0)
        return [first, *(level for level in range(self._levels.get(name, 2)) if level != first)]

    def _factor(self, name: str) -> Grouping:
        order = self._order(name)
        matches = self._entry(name)[:, None] == jnp.array(order)
        self.refuse(~matches.any(axis=1), f"{name} is not a level", "")
        codes = jnp.argmax(matches, axis=1).astype(jnp.int32)
        return Grouping((name,), codes, len(order), lambda group: f"{name} = {order[group]}")

    def groups(self, by: Sequence[str]) -> Grouping:
        everyone = Grouping((), jnp.zeros(self.cohort.time.size, jnp.int32), 1, lambda _: "the whole sample")
        return functools.reduce(Grouping.cross, map(self._factor, by), everyone)

    def level(self, column: str, value: object) -> int:
        if value not in self._order(column):
            raise DataError(f"{column} has no level {value!r}. In a simulation its levels are {self._order(column)}.")
        return self._order(column).index(value)  # type: ignore[arg-type]

    def cause(self, value: object) -> tuple[int, str]:
        causes = range(1, self.cohort.causes + 1)
        if value not in causes and (value is not None or len(causes) > 1):
            raise DataError(f"`cause` is {value!r}. In this simulation the causes are {list(causes)}.")
        return (1, "the event") if value is None else (causes.index(value) + 1, f"cause {value}")  # type: ignore[arg-type]

    def right(self, text: str | None) -> RightSide:
        return parse_right_side(self._text if text is None else text)

    def _columns(self, text: str) -> dict[str, dict[str, Array]]:
        """Return the columns of a right-hand side, by term and then by name."""
        columns = {}
        for term in parse_right_side(text).terms:
            if len(term.factors) > 1:
                raise DataError(f"{term} is an interaction. In a simulation, make it an entry of the data set.")
            name = (call_arguments(str(term), "C", "factor") or [str(term)])[0]
            if name == str(term) and not self._first.get(name):
                columns[name] = {name: self._entry(name)}
            else:
                codes, order = self._factor(name).codes, self._order(name)
                columns[name] = {f"{term}[T.{order[group]}]": 1.0 * (codes == group) for group in range(1, len(order))}
        return columns

    def _matrix(self, columns: Mapping[str, Mapping[str, Array]]) -> Array:
        empty = jnp.zeros((self.cohort.time.size, 0))
        return jnp.column_stack([empty, *(column for term in columns.values() for column in term.values())])

    def terms(self, text: str | None = None) -> Terms:
        text = self._text if text is None else text
        if text not in self._terms:
            columns = self._columns(text)
            names = tuple(name for term in columns.values() for name in term)
            places = {term: tuple(map(names.index, own)) for term, own in columns.items()}
            strata = self.groups(parse_right_side(text).strata)
            self._terms[text] = Terms(names, *standardise(self._matrix(columns)), strata, places=places)
        return self._terms[text]

    def matrix_at(self, column: str, level: int) -> Array:
        terms, moved = self.terms(), copy.copy(self)
        if column not in terms.places:
            raise DataError(f"{column} must be among the terms, which are {self._text}.")
        moved._entries = {**self._entries, column: jnp.full(self.cohort.time.size, self._order(column)[level])}
        return (self._matrix(moved._columns(self._text)) - terms.centre) / terms.scale

    def estimable(self, terms: Terms, groups: Grouping, group: int) -> list[int]:
        return [place for term, places in terms.places.items() if term not in groups.by for place in places]

    def within(self, by: Sequence[str]) -> Iterator[Part]:
        groups, terms = self.groups(by), self.terms()
        shared = terms.keep(self.estimable(terms, groups, 0))
        for group in range(groups.count):
            part = self.only(groups.codes == group)
            part.cohort = dataclasses.replace(part.cohort, weight=self.cohort.weight * (groups.codes == group))
            yield Part(groups.name(group), part, shared)

    def aft(self, terms: Terms, dist: Distribution) -> AftDesign:
        time = self.cohort.time
        centre = jnp.log(jnp.where(time > 0, time, 1.0)).mean()
        return AftDesign(terms.names, (), terms.matrix, LogScale(terms.centre, terms.scale, centre, 1.0, dist))

    def grid(self, cohort: Cohort, strata: Grouping, points: tuple[Array, Array] | None = None) -> Grid:
        rows, (times, codes) = cohort.time.size, points or (jnp.zeros(0), strata.codes[:0])
        marked = cohort.event | jnp.pad(self._instant, (0, rows - self._instant.size))
        risk, time, locate, enough = rank_in_strata(
            jnp.append(cohort.time, times),
            jnp.append(marked, times >= 0),
            jnp.append(strata.codes, codes),
            strata.count,
            (self._most or rows) + times.size,
        )
        self.refuse(~enough, "There are more event times than `most_events`", "")
        entry = None if cohort.entry is None else locate(strata.codes, cohort.entry)
        return Grid(RiskSets(risk.exit[:rows], cohort.event, risk.opens, entry), time, locate)

    def risk_sets(self, time: Array, event: Array, strata: Grouping, most: int) -> tuple[RiskSets, Array]:
        def one(time: Array, event: Array) -> tuple[RiskSets, Array]:
            (risk, slot_time, locate, _), entry = (
                rank_in_strata(time, event, strata.codes, strata.count, most),
                self.cohort.entry,
            )
            return risk._replace(entry=None if entry is None else locate(strata.codes, entry)), slot_time

        return jax.vmap(one)(time, event)

    def with_references(self, references: Mapping[str, object], *, implied: bool = False) -> Self:
        first = {name: self._order(name)[self.level(name, value)] for name, value in references.items()}
        if all(self._first.get(name, 0) == level for name, level in first.items()):
            return self
        other = copy.copy(self)
        other._first, other._terms = self._first | first, {}
        return other

    def first_factor(self, terms: Sequence[str], text: str | None = None) -> tuple[str, ...]:
        """Under a trace only the values tell whether a column has two, so the answer may be an entry made here."""
        model, codes = self.terms(text), jnp.zeros(self.cohort.time.size)
        for term in terms:
            if term in self._levels or model.names[model.places[term][0]] != term:
                return (term,)
        for column in (self._entry(term) for term in reversed(terms)):
            two_valued = ((column == column.min()) | (column == column.max())).all()
            codes = jnp.where(two_valued, column > column.min(), codes)
        name = _TWO_VALUED + listing(terms)
        self._entries[name] = codes
        return (name,) if terms else ()

    def reads(self, expression: str, column: str) -> bool:
        return expression in (column, _TWO_VALUED + column)

    def with_terms(self, terms: Sequence[str]) -> Self:
        wider = copy.copy(self)
        wider._text = " + ".join([self._text, *terms])
        return wider

    def factors(self) -> list[str]:
        raise DataError("In a simulation, RetrievedDropout needs `arm`.")
