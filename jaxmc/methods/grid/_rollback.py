"""A contract's value on a grid, from its last date back to today. Amounts are in today's money.

There is a table for each of the contract's states and each book: that of paths that have hit no barrier and, if the
barrier knocks in, that of those that have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmc.contracts._description import Date, Description
from jaxmc.core._autodiff import frozen
from jaxmc.core._inputs import Number, coincide, epsilon
from jaxmc.core._loops import Read, Turn, branch, loop
from jaxmc.formulas._axes import Axis, averaged, polynomial_through, share_below, subcells
from jaxmc.formulas._scheme import Table, generator_of
from jaxmc.methods.exact._tables import exercise_surplus
from jaxmc.methods.grid._states import StateGraph, intervals_of
from jaxmc.methods.grid._timeline import Steps
from jaxmc.models._dividends import dropped
from jaxmc.models._model import Model
from jaxmc.models._proportional import moment

Tables: TypeAlias = Float[Array, "books states factors nodes"]

_NEAREST = 0.1
"""A node within this share of a cell of a barrier counts as on it."""
_TAPE = 2**23
"""The most numbers that a reverse sweep keeps. Beyond that it steps again."""


class Values(NamedTuple):
    """An American option's last book has nodes at which it is `exercised`."""

    tables: Tables
    exercised: Bool[Array, "1 factors nodes"] | None


class Rollback(NamedTuple):
    """The right of an American option may be used from `start` on, and any other on the dates that are `allowed`.
    Cash with kinks or jumps that are no triggers is averaged over `subcells`."""

    description: Description
    model: Model
    graph: StateGraph
    slots: int
    axis: Axis
    factor_axis: Axis | None
    start: Number
    allowed: Bool[Array, " dates"] | None
    subcells: int

    @property
    def knocks_in(self) -> bool:
        return self.description.barrier is not None and self.description.knocks_in

    @property
    def is_lined(self) -> bool:
        return self.description.barrier is not None and self.description.barrier.dates is None

    def spots(self, log_spots: Array) -> Array:
        return frozen(self.model.spot) * jnp.exp(log_spots)

    def factors(self) -> Any:
        return None if self.factor_axis is None else self.factor_axis.nodes**2

    def by_state(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        return jax.vmap(function, axis_size=self.slots)(*rows)

    def rewards(self, index: Number, time: Number, spots: Array) -> Float[Array, "books states 1 nodes"]:
        """What using the right pays after date `index`; NaN where there is none."""
        right, date = self.description.right, Date(index, time, False)
        assert right is not None

        def of_book(hit: bool) -> Array:
            amounts = jax.vmap(lambda state, spot: jnp.asarray(right.amount(date, state, spot, hit), float), (None, 0))
            return self.by_state(lambda state: amounts(state, spots), self.graph.before(index + 1))

        return jnp.stack([of_book(book > 0) for book in range(1 + self.knocks_in)])[:, :, None]

    def at_hit(self, time: Number, spots: Array, sudden: Number = False) -> Array:
        if (paid := self.description.at_hit) is None:
            return jnp.zeros_like(spots)
        return jax.vmap(lambda spot: jnp.asarray(paid(time, spot, sudden), float))(spots)

    def cut(self, log_spots: Array, lines: Float[Array, " sides"]) -> tuple[Array, Array, Array]:
        """The nodes below and above the lines, and all nodes with those moved onto them (Shortley and Weller 1938)."""
        near = _NEAREST * jnp.asarray(jnp.gradient(log_spots))
        below, above = log_spots <= lines[0] + near, log_spots >= lines[1] - near
        return below, above, jnp.where(below, lines[0], jnp.where(above, lines[1], log_spots))

    def _ends_a_drop(self, step: Steps) -> Bool[Array, ""]:
        """Whether this is the moment from a proportional dividend's drop to its date."""
        drops = self.model._drop_times()
        return jnp.array(False) if drops is None else jnp.any(coincide(step.times[1], drops))

    def _dropped(self, tables: Tables, step: Steps, log_spots: Array) -> Tables:
        spots, origin = self.spots(log_spots), frozen(self.model.spot)
        after = dropped(spots, step.dividend, origin)
        inside = jnp.where(after > spots[0], after, spots[0])
        place = self.axis.place_of(step.frame(1).nodes(jnp.log(frozen(inside) / origin)))
        near, weights = polynomial_through(spots, inside, place, (0, self.axis.last), 4)
        slopes = (tables[..., 1:2] - tables[..., :1]) / (spots[1] - spots[0])
        return jnp.einsum("bsfkn,kn->bsfn", tables[..., near], weights) + slopes * (after - inside)[None, None, None]

    def _exercised(self, tables: Tables, step: Steps, spots: Array) -> Tables:
        right, index = self.description.right, jnp.maximum(step.date, 0)
        assert right is not None and self.allowed is not None
        rewards = self.rewards(index, step.times[1], spots)
        counts = ~jnp.isnan(rewards) & (self.allowed[index] & (step.date >= 0))
        advantage = right.sign * (step.discounts[1] * jnp.where(counts, rewards, 0.0) - tables)
        counts = jnp.broadcast_to(counts & (self.axis.places <= self.axis.last)[None, None, None], tables.shape)
        surplus = sum(exercise_surplus(*(x.reshape(-1, len(spots)) for x in (advantage, counts))))
        return tables + right.sign * jnp.reshape(surplus, tables.shape)

    def _through_date(self, tables: Tables, step: Steps, last: bool) -> Tables:
        """The contract's flows and the barrier's check, both at the spots after any dividend."""
        description, origin, frame = self.description, frozen(self.model.spot), step.frame(1)
        date, dated = Date(jnp.maximum(step.date, 0), step.times[1], last), (step.date >= 0) | last

        def place_of(levels: Array) -> Array:
            real = (levels > epsilon() * origin) & (levels < origin / epsilon())
            place = self.axis.place_of(frame.nodes(jnp.log((jnp.where(real, levels, origin) + step.dividend) / origin)))
            return jnp.where(real, place, jnp.where(levels > origin, 1e6, -1e6))

        gates = place_of(self.spots(step.gates))

        def spots_at(places: Number) -> Array:
            return dropped(self.spots(frame.log_spots(self.axis.at(places))), step.dividend, origin)

        def gathered(amounts: list[Array], edges: Array, places: Number, parts: int) -> Array:
            """From amounts by book, interval, factor and place."""

            def weights(edges: Array) -> Array:
                return jnp.diff(share_below(parts * (edges[:, None] - places[None])), axis=0)[:, None]

            whole = weights(edges)
            if description.barrier is None:
                return jnp.sum(whole * amounts[0], axis=0)[None]
            clear = weights(jnp.where(edges < gates[0], gates[0], jnp.where(edges > gates[1], gates[1], edges)))
            if not self.knocks_in:
                return jnp.sum(clear * amounts[0], axis=0)[None]
            return jnp.stack(
                [jnp.sum(clear * amounts[0] + (whole - clear) * amounts[1], 0), jnp.sum(whole * amounts[1], 0)]
            )

        def of_state(state: PyTree, slot: Array) -> Array:
            edges, reached = intervals_of(description, date, state)
            edges, count = place_of(edges), len(edges) - 1
            places = self.axis.places.astype(float) if self.subcells == 1 else subcells(self.axis, self.subcells)

            def flow(hit: bool, reached: list[Array], spot: Array) -> tuple[Array, Array]:
                found = description.pay(date, state, spot, reached, hit)
                return jnp.where(dated, jnp.asarray(found.cash, float), 0.0), dated & jnp.asarray(found.ends, bool)

            def flows(hit: bool) -> tuple[Array, Array]:
                by_spot = jax.vmap(lambda reached, spot: flow(hit, reached, spot), (None, 0))
                return jax.vmap(lambda reached: by_spot(reached, spots_at(places)), axis_size=count)(reached)

            cash, ends = zip(*(flows(book > 0) for book in range(len(tables))), strict=True)
            paid = gathered([step.discounts[1] * x[:, None] for x in cash], edges, places, self.subcells)
            paid = paid if self.subcells == 1 else averaged(paid, self.subcells)
            if last:
                return paid
            successors = (
                jnp.zeros(count, int) if self.graph.successors is None else self.graph.successors[date.index, slot]
            )
            later = jnp.where(ends[0][None, :, :1, None], 0.0, tables[:, jnp.where(dated, successors, slot)])
            return paid + gathered(list(later), edges, self.axis.places, 1)

        found = jnp.moveaxis(self.by_state(of_state, self.graph.before(date.index), jnp.arange(self.slots)), 0, 1)
        if description.at_hit is not None:
            clear = jnp.diff(share_below(gates[:, None] - self.axis.places[None]), axis=0)[0]
            sudden = step.drop | self._ends_a_drop(step) | (step.dividend > 0)
            amounts = self.at_hit(step.times[1], spots_at(self.axis.places), sudden)
            paid = (step.discounts[1] * amounts)[None, None, None]
            found = found.at[0].add((1 - clear)[None, None] * self._floored(paid, step)[0])
        return jnp.broadcast_to(found, tables.shape)

    def _through_event(self, tables: Tables, step: Steps) -> Tables:
        log_spots = step.frame(1).log_spots(self.axis.nodes)
        if self.model._pays_cash:
            tables = self._dropped(tables, step, log_spots)
        if self.allowed is not None:
            tables = self._exercised(tables, step, dropped(self.spots(log_spots), step.dividend, self.model.spot))
        checks = self.description.barrier is not None or len(self.description.dates) > 1
        if self.description.at_hit is not None:
            # A holder may leave just before the check, and a cell that the barrier cuts needs that on both sides.
            tables = self._floored(tables, step)
        return self._through_date(tables, step, False) if checks else tables

    def _floors(self, step: Steps, end: int) -> Float[Array, "books states 1 nodes"]:
        """An American holder's reward at the start or the end of a step; NaN if there is none on this step.

        There is none between a proportional dividend and its date, since a barrier's check then comes first.
        """
        rewards = self.rewards(-1, step.times[end], self.spots(step.frame(end).log_spots(self.axis.nodes)))
        # A right that starts on the day of a dividend is there in time for it.
        on_the_eve = step.drop if end == 0 else step.dividend > 0
        time = jnp.where(on_the_eve, step.times[1] * (1 + 2 * moment()), step.times[0])
        some = ~jnp.isnan(rewards) & ((time >= self.start) | coincide(time, self.start))
        some &= ~self._ends_a_drop(step) & (~step.drop | (end == 0))
        return jnp.where(some, step.discounts[end] * jnp.where(some, rewards, 0.0), jnp.nan)

    def _floored(self, tables: Tables, step: Steps) -> Tables:
        """With any American right just before the end of a step."""
        if self.start is None:
            return tables
        floors = self._floors(step, 1)
        return jnp.where(floors > tables, floors, tables)

    def _after_jump(self, tables: Tables, step: Steps) -> Values:
        return Values(self._floored(tables, step), None if self.start is None else jnp.zeros(tables.shape[1:], bool))

    def on_lines(self, step: Steps, end: int, hit: Table | None) -> Float[Array, "#states #factors sides"]:
        """The value on the barriers at the start or the end of a step, given the table of paths that are `hit`."""
        time, frame = step.times.mean() + step.times[end] - frozen(step.times.mean()), step.frame(end)
        log_spots = frame.log_spots(self.axis.nodes)
        levels = jnp.clip(step.lines[end], log_spots[0], log_spots[-1])
        paid = step.discounts[end] * self.at_hit(time, self.spots(levels))[None, None]
        if hit is None:
            return paid
        place = frozen(self.axis.place_of(frame.nodes(levels)))
        near, weights = polynomial_through(log_spots, levels, place, (0, self.axis.last), 4)
        return paid + jnp.einsum("sfkn,kn->sfn", hit[..., near], weights)

    def _stepped(self, values: Values, step: Steps) -> Values:
        first, final = (step.frame(end).log_spots(self.axis.nodes) for end in range(2))
        middle, factors = (first + final) / 2, self.factors()
        floors = None if self.start is None else [self._floors(step, end) for end in (1, 0)]

        def stepped(book: int, table: Table, source: Number, log_spots: Array, free: Array) -> tuple[Table, Any]:
            spots = self.spots(log_spots)
            terms = self.model._equation(
                step.times[0], step.times[1], spots, None if factors is None else factors[:, None]
            )
            along = None if factors is None or self.factor_axis is None else (factors, self.factor_axis)
            generator = generator_of(terms, step.carry - final + first, spots, self.axis, free, along)
            if floors is None or book < self.knocks_in:
                return generator.stepped(table, source), None
            free &= self.axis.places <= self.axis.last
            before, after = (jnp.where(free[None, None], x[book], jnp.nan) for x in floors)
            return generator.stepped_above(table, source, (before, after))

        tables, everywhere = values.tables, jnp.ones(len(first), bool)
        if floors is None and not self.is_lined:
            found = stepped(0, tables.reshape(-1, *tables.shape[2:]), 0.0, middle, everywhere)[0]
            return Values(found.reshape(tables.shape), None)
        hit, exercised = stepped(1, tables[1], 0.0, middle, everywhere) if self.knocks_in else (None, None)
        if self.is_lined:
            below, above, moved = self.cut(middle, step.lines.mean(axis=0))
            sides = self.on_lines(step, 1, tables[1] if self.knocks_in else None), self.on_lines(step, 0, hit)
            before, after = (jnp.where(below[None, None], x[..., :1], x[..., 1:]) for x in sides)
            beyond = (below | above)[None, None]
            table, source = jnp.where(beyond, before, tables[0]), jnp.where(beyond, after - before, 0.0)
            clear, own = stepped(0, table, source, moved, ~beyond[0, 0])
            if hit is not None:
                paid = self.on_lines(step, 0, None)
                clear = jnp.where(beyond, hit + jnp.where(below[None, None], paid[..., :1], paid[..., 1:]), clear)
        else:
            clear, own = stepped(0, tables[0], 0.0, middle, everywhere)
        return Values(clear[None] if hit is None else jnp.stack([clear, hit]), own if hit is None else exercised)

    def rolled(self, steps: Steps, count: Number, backwards: bool, kept: Any = None) -> tuple[Values, Tables | None]:
        """Today's values, before today's events. `kept` gives slots for the tables at the start of the steps: their
        number, and which each step is written to."""
        room, factors = len(steps.carry), 1 if self.factor_axis is None else len(self.factor_axis.places)
        zeros = jnp.zeros((1 + self.knocks_in, self.slots, factors, len(self.axis.places)))
        final = jax.tree.map(lambda rows: rows[jnp.maximum(count - 1, 0)], steps)

        def turn(number: Array, values: Values, read: list[Any]) -> Turn:
            step, slot = read[0]
            ways = [lambda: values, lambda: self._after_jump(self._through_event(values.tables, step), step)]
            values = self._stepped(branch((step.has_event & (number > 0)).astype(int), ways), step)
            return Turn(values) if kept is None else Turn(values, values.tables, slot)

        first = self._after_jump(self._through_date(zeros, final, True), final)
        reads = [Read((steps, None if kept is None else kept[1]), count - 1, -1)]
        slots = None if kept is None else jnp.zeros((kept[0], *zeros.shape))
        terms: dict[str, Any] = {"reads": reads, "slots": slots, "room": max(_TAPE // zeros.size, 32)}
        return loop(lambda number, _: number < count, turn, first, room, backwards, **terms)
