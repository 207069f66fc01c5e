"""What the holder of a note asks: `note_outcomes` and `par_coupon`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.contracts import Autocallable
from jaxmc.core._autodiff import frozen, tangent_of
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, all_hold, enforce, finite, is_traced, known, number, replaced
from jaxmc.core._tables import Rows, as_frame, as_html
from jaxmc.estimation import Estimate
from jaxmc.estimation._driver import simulate
from jaxmc.estimation._kernel import Block, Kernel
from jaxmc.estimation._statistics import Summary
from jaxmc.methods import LeastSquares
from jaxmc.methods._method import Method
from jaxmc.methods.exercise._general import GeneralLeastSquares
from jaxmc.methods.paths._barrier_triggers import with_barrier_triggers
from jaxmc.methods.paths._grid import Priced, over_both_levels
from jaxmc.methods.paths._walks import by_period
from jaxmc.methods.stepping._general import GeneralTimeGrid
from jaxmc.models._model import Drivers, Model
from jaxmc.sampling._samplers import Draws, Sampler
from jaxmc.verbs._price import finished, run_price
from jaxmc.verbs._request import Request, estimate_of, fixed, requests, with_underived_errors

_NEWTON_STEPS = 5


class Outcomes(NamedTuple):
    """Risk-neutral odds, each an `Estimate`.

    Attributes:
        dates: the note's dates.
        ends: the probability of ending on each.
        knock_in: the probability of ending on the last date, uncalled and knocked in.
        life: the mean time to the end, in years.
    """

    dates: Float[Array, " dates"]
    ends: Estimate
    knock_in: Estimate
    life: Estimate

    def _rows(self) -> Rows:
        ends = zip(self.ends._rows(), np.asarray(self.dates), strict=True)
        rest = *self.knock_in._named_rows("knock_in"), *self.life._named_rows("life")
        return [*(row | {"name": f"ends at {date:.4g}"} for row, date in ends), *rest]

    def to_frame(self) -> Any:
        """A pandas `DataFrame`, with a row for each figure."""
        return as_frame(self)

    def _repr_html_(self) -> str | None:
        return as_html(self)


def _require_note(contract: Any) -> None:
    if not isinstance(contract, Autocallable):
        raise InputError(f"contract is a {type(contract).__name__}; give an Autocallable")


def _outcomes(request: Request, steps: int) -> Summary:
    """Each date closes a period, as if the issuer could call. The rule is asked only if that is so."""
    note, run, model = request.contract, request.run(), request.model._prepared(request.contract.maturity)
    own = request.method
    assert isinstance(own, GeneralTimeGrid | GeneralLeastSquares)
    method = replaced(
        LeastSquares()._general(model), steps=steps, pacing=own.pacing, slots=own.slots * (note._right is not None)
    )
    callable_note = replaced(note, issuer_call=True)
    stopping = method._stopping(callable_note, model, 0.0)[0]
    engine, rows, rule = stopping.engine, stopping.right.rows, None
    if note._right is not None:
        rule = method._ruled(note, stopping, run)[0]
    marked = engine._replace(description=with_barrier_triggers(callable_note._knock_in_marker(), engine.model))

    def on(drivers: Drivers, coarse: Number) -> Priced:
        positions, periods = by_period(engine, drivers, rows, coarse)

        def one(weights: Array, given: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
            step, start, period = given
            if rule is not None:
                weights *= jnp.stack([~stopping.stops(rule, step, start, book > 0)[0] for book in range(len(weights))])
            kept = weights[0] * period.clear
            after = period.alive[None] * jnp.stack([kept, weights.sum(axis=0) - kept])[: len(weights)]
            return after, (weights.sum(axis=0), weights)

        first = jnp.zeros((1 + engine.knocks_in, drivers.brownian.shape[-1])).at[0].set(1.0)
        starts = jax.tree.map(lambda x: x[:-1], positions)
        alive, weights = jax.lax.scan(one, first, (jnp.arange(len(note.dates)), starts, periods))[1]
        ends = -jnp.diff(alive, axis=0, append=0.0)
        marks = by_period(marked, drivers, rows, coarse)[1].cash[-1]
        knocked = jnp.sum(weights[-1] * marks, 0) / engine.discount(note.maturity)
        return Priced(jnp.concatenate([ends, knocked[None], (note.dates @ ends)[None]]))

    def sample(draws: Draws) -> Block:
        drivers = model._drivers(engine.grid.times, draws)
        found = over_both_levels(functools.partial(on, drivers), engine.grid)
        return Block(found.values, found.change)

    kernel = Kernel(sample, 1.0, engine.grid.status)
    return simulate(kernel, run, all_hold(request.rules()))


def note_outcomes(
    contract: Autocallable, model: Model, key: Any = 0, *, paths: int | None = None, sampler: Sampler | None = None
) -> Outcomes:
    """When a note ends, and how often at a loss. The arguments are those of `price`.

    An issuer calls by the rule that `price` fits.

    Returns:
        The note's `.dates`; and an `Estimate` each of the risk-neutral chances that it `.ends` on each date, of the
        chance that it is uncalled and has a `.knock_in`, and of its mean `.life` in years.

    Examples:
        >>> odds = jm.note_outcomes(jm.Autocallable([1, 2, 3], 100, coupon=0.08), model)
        >>> print(f"{odds.ends.value[0]:.2f}")
        0.56
    """
    _require_note(contract)
    asked = requests([contract], model, key, None, paths, None, sampler)

    def run(request: Request) -> Summary:
        assert isinstance(request.method, GeneralTimeGrid | GeneralLeastSquares)
        reason = "outcomes cannot be differentiated; differentiate price instead"
        return fixed(_outcomes, reason, request, int(request.method.steps))

    ((_, summary),) = finished(asked, [""], run)
    found = estimate_of(summary)
    parts = (
        replaced(found, **{name: getattr(found, name)[part] for name in ("value", "stderr", "bias")})
        for part in (slice(-2), -2, -1)
    )
    return Outcomes(jnp.asarray(contract.dates), *parts)


def par_coupon(
    contract: Autocallable,
    model: Model,
    key: Any = 0,
    *,
    price: Number = None,
    method: Method | None = None,
    paths: int | None = None,
    sampler: Sampler | None = None,
) -> Estimate:
    """The one `coupon` for all dates at which a note is worth `price`, by default its notional.

    It is found by Newton's method on the price's own derivative, and can be differentiated once. The note's own coupon
    is not used. The other arguments are those of `price`.

    Returns:
        An `Estimate` of the coupon, as a share of the notional for each date.

    Examples:
        >>> print(f"{jm.par_coupon(jm.Autocallable([1, 2, 3], 100, memory=True), model).value:.3f}")
        0.103
    """
    _require_note(contract)
    target = contract.notional if price is None else number("price", price)
    enforce([finite("price", target)])
    if contract.call_level is None and contract.coupon_level is None:
        raise InputError("call_level and coupon_level are both None, so no coupon is ever paid; give coupon_level")
    (request,) = requests([replaced(contract, coupon=np.float64(0.0))], model, key, method, paths, None, sampler)

    def at(coupon: Number, request: Request) -> Request:
        return request._replace(contract=replaced(request.contract, coupon=coupon))

    detached, coupon = frozen(request) if is_traced(request) else request, jnp.zeros(())
    # Without an issuer's call, the price is a straight line in the coupon.
    for _ in range(_NEWTON_STEPS if contract.issuer_call else 1):
        value, slope = jax.jvp(lambda coupon: run_price(at(coupon, detached)).value, (coupon,), (jnp.ones(()),))
        coupon += (frozen(target) - value) / slope
        if known(jnp.isfinite(value) & ~(jnp.abs(coupon) <= 1)):
            raise InputError(
                f"price is {known(target):g}, which no coupon from -1 to 1 gives; check the price and the levels"
            )
    ((_, summary),) = finished([at(coupon, request)], [""])
    found, size = estimate_of(summary), jnp.abs(slope)
    bias = frozen(found.bias + jnp.abs(target - found.value)) / size
    value = coupon + tangent_of((target - found.value) / slope) + 0 * frozen(found.value)
    return with_underived_errors(
        Estimate(value, found.stderr / size, found.paths, found.status, bias), (request, target)
    )
