"""Several assets, each under a model of its own.

Given every asset's hidden factors, the log spots take a joint normal step. A Heston variance is driven by part of its
spot's Brownian motion, so knowing it tells something of the other spots too; what is left has its own correlation.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmc.core._autodiff import frozen, inverse_root, safe_sqrt, undefined
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError
from jaxmc.core._inputs import Number, Rule, arrays_for, number, replaced, require_scalars
from jaxmc.models._black_scholes import BlackScholes
from jaxmc.models._correlation import correlation_rules, invertible, is_singular, matrix_of
from jaxmc.models._model import Drivers, Model, Span, Step
from jaxmc.models._pace import Pace, fastest
from jaxmc.models._regularity import Regularity
from jaxmc.models._term_structure import TermStructure, values_of
from jaxmc.sampling._brownian import brownian_motions
from jaxmc.sampling._samplers import Draws

_TIGHTEST = 0.9999
"""A variance's correlation with its spot is held within this, so that something of the spot's noise is left."""


class _Ties(NamedTuple):
    """`mixing` makes the variances' Brownian motions from independent ones. Each spot's own noise is `loadings` times
    those independent ones, plus a rest that has the share `left` of its variance, and the correlation `rest`.
    `roughness` mixes the noise that rough vols make within a step, which is as alike as both spots and vols are."""

    mixing: Float[Array, "assets assets"]
    loadings: Float[Array, "assets assets"]
    left: Float[Array, " assets"]
    rest: Float[Array, "assets assets"]
    roughness: Float[Array, "assets assets"]


def _stack(trees: Sequence[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *trees)


def _unstack(tree: Any, count: int) -> list[Any]:
    return [jax.tree.map(operator.itemgetter(at), tree) for at in range(count)]


class Correlated(Model):
    """Assets with their own smiles and dividends, on one rate.

    Args:
        models: one for each asset: any model of this package but `VarianceGamma` and `NormalInverseGaussian`.
        correlation: that of the spots' Brownian motions: one number for all pairs, or a matrix. Jumps are independent,
            and variances are tied through their spots alone.

    Examples:
        >>> pair = jm.Correlated([jm.Heston(50, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7), model], correlation=0.5)
    """

    models: tuple[Any, ...]
    correlation: Number
    _stacked: Any = eqx.field(repr=False)
    _tied: _Ties | None = eqx.field(repr=False)
    _singular: bool = eqx.field(static=True, repr=False)
    _ranks: ClassVar[dict[str, tuple[int, ...]]] = {"correlation": (0, 2)}
    _differentiable: ClassVar[tuple[str, ...]] = ("models", "correlation")

    def __init__(self, models: Sequence[Model], correlation: Number) -> None:
        if not isinstance(models, list | tuple) or not models or not all(isinstance(one, Model) for one in models):
            raise InputError(f"models is {models!r}; give a list with a model for each asset")
        for place, one in enumerate(models):
            if not one._regularity.has_brownian_spot:
                raise InputError(
                    f"models[{place}] is a {one._described()}; give a BlackScholes, LocalVol, Heston, Bates or Merton "
                    "on one asset, a StochasticLocalVol, a RoughBergomi or a Quanto"
                )
        self.models, self.correlation = tuple(models), number("correlation", correlation)
        self.proportional_dividends = self.dividends = ()
        self._singular, self._stacked, self._tied = False, None, None

    def _each(self, name: str, *arguments: Any) -> list[Any]:
        found = (getattr(one, name) for one in self.models)
        return [value(*arguments) if callable(value) else value for value in found]

    @property
    def spot(self) -> Number:
        spots = self._each("spot")
        return arrays_for(*spots).stack(spots, axis=-1)

    @property
    def rate(self) -> Any:
        return self.models[0].rate

    @property
    def dividend_yield(self) -> Number:
        """The values of all the assets' yields."""
        return jnp.concatenate([jnp.ravel(values_of(one.dividend_yield)) for one in self.models])

    def _rules(self) -> Iterator[Rule]:
        yield from correlation_rules(self.correlation, len(self.models))
        for place, one in enumerate(self.models[1:], 1):
            first, own = jax.tree.leaves(self.rate), jax.tree.leaves(one.rate)
            if list(map(np.shape, first)) != list(map(np.shape, own)):
                raise InputError(f"models[{place}].rate is not that of models[0]; give every asset the same rate")
            for value, other in zip(own, first, strict=True):
                yield Rule(f"models[{place}].rate", value, abs(value - other) < 1e-6, "give every asset the same rate")

    def _resolved(self) -> Self:
        count = len(self.models)
        if any(np.ndim(one.spot) for one in self.models) or np.shape(self.correlation) not in ((), (count, count)):
            raise InputError(f"give one spot for each model, and one correlation or a {count} by {count} matrix")
        require_scalars(self)
        singular = is_singular(self.correlation, count, self._singular)
        return replaced(self, models=tuple(self._each("_resolved")), _singular=singular)

    def _ties(self) -> _Ties:
        matrix, leverages = matrix_of(self.correlation, len(self.models)), self._each("_leverage")
        rho = jnp.clip(jnp.array([0.0 if x is None else x for x in leverages]), -_TIGHTEST, _TIGHTEST)
        own, among = jnp.sqrt(1 - rho**2), jnp.outer(rho, rho) * matrix + jnp.diag(1 - rho**2)
        with_spots = matrix * rho[None]
        across = (with_spots - rho[:, None] * among) / own[:, None]
        total = matrix - with_spots * rho[None] - rho[:, None] * with_spots.T + jnp.outer(rho, rho) * among
        mixing = jnp.linalg.cholesky(among)
        loadings = jax.scipy.linalg.solve_triangular(mixing, across.T, lower=True).T
        rest = total / jnp.outer(own, own) - loadings @ loadings.T
        left = jnp.maximum(jnp.diagonal(rest), 1e-12)
        rough = np.array([not one.smooth_vol for one in self._each("_regularity")], float)
        roughness = jnp.linalg.cholesky(matrix_of(np.outer(rough, rough) * matrix * among, len(left)))
        return _Ties(
            mixing, loadings, left, matrix_of(rest * inverse_root(jnp.outer(left, left)), len(left)), roughness
        )

    @property
    def _levered(self) -> bool:
        return any(x is not None for x in self._each("_leverage"))

    @property
    def _has_own_noise(self) -> bool:
        """Whether a part of some step is not that of the spots' Brownian motions at a steady vol."""
        return not (self._regularity.continuous and self._regularity.smooth_vol)

    @property
    def _regularity(self) -> Regularity:
        shared = Regularity.shared_by(self._each("_regularity"))
        # The sum of steps between two dates has a density for each asset, but their common move may have none.
        tame = shared.pinnable and not self._singular
        return shared._replace(
            pinnable=tame,
            has_density=tame,
            steady_vols=shared.steady_vols and all(type(one) is BlackScholes for one in self.models),
            has_brownian_spot=False,
            has_equation=False,
            random_vols=self._levered and not self._singular,
        )

    def _correlation(self) -> Array:
        return (self._tied or self._ties()).rest if self._levered else matrix_of(self.correlation, len(self.models))

    def _skew(self) -> Array | None:
        return jnp.array([[0.0 if x is None else x] for x in self._each("_skew")]) if self._levered else None

    def _drawn(self, times: Array, draws: Draws, today: Number, enriched: bool) -> Drivers:
        """Each asset takes draws in turn for its spot, its variance, its jumps' sizes and its model's own drivers."""
        count, detached = len(self.models), frozen(times)
        kinds = 1 + self._levered if not self._has_own_noise else 4

        def motions(kind: int) -> Float[Array, "dates assets paths"]:
            return brownian_motions(detached, draws.strided(kind * count), count, kinds * count)

        brownian, shared = motions(0), dict[str, Array]()
        if self._levered:
            shared["variances"] = motions(1)
        if self._has_own_noise:
            shared["sizes"] = motions(2)
        matrix, own = matrix_of(self.correlation, count), []
        singular = undefined(1 - jnp.asarray(invertible(matrix), float), matrix, 1)
        found = Drivers(detached[:, None], brownian, None, singular)
        for at, one in enumerate(self.models):
            drawn = one._enriched_drivers if enriched else one._drivers
            drivers = drawn(times, draws.strided((kinds - 1) * count + at, kinds * count), today)
            own.append(drivers.hidden if one._leverage() is None else one._driven_by(drivers.hidden, None))
            found = found._replace(log_ratio=found.log_ratio + drivers.log_ratio).weighted_by(drivers.weight)
        return found._replace(hidden=(detached, own if self._stacked is None else _stack(own, 1), shared))

    def _drivers(self, times: Array, draws: Draws, today: Number = 0.0) -> Drivers:
        return self._drawn(times, draws, today, False)

    def _enriched_drivers(self, times: Array, draws: Draws, today: Number) -> Drivers:
        return self._drawn(times, draws, today, True)

    def _dimensions(self, dates: int) -> int:
        if not self._has_own_noise:
            return len(self.models) * dates * (1 + self._levered)
        return len(self.models) * 4 * max(self._each("_dimensions", dates))

    def _initial_state(self, size: int) -> Any:
        states = self._each("_initial_state", size)
        return None if not jax.tree.leaves(states) else states if self._stacked is None else _stack(states)

    def _regressors(self, state: Any) -> Array:
        pairs = zip(self.models, state if self._stacked is None else _unstack(state, len(self.models)), strict=True)
        return jnp.concatenate([one._regressors(own) for one, own in pairs if own is not None])

    def _span(self, start: Number, end: Number) -> Span:
        if self._stacked is None:
            spans = self._each("_span", start, end)
            return Span(start, end, jnp.stack([span.carry for span in spans]), [span.terms for span in spans])
        return Span(start, end, *jax.vmap(lambda one: one._span(start, end)[2:])(self._stacked))

    def _step(self, state: PyTree, spot: Float[Array, "assets paths"], span: Span, hidden: PyTree) -> Step:
        def of_one(model: Any, state: PyTree, spot: Array, carry: Array, terms: PyTree, *drivers: PyTree) -> PyTree:
            hidden = drivers[0] if model._leverage() is None else model._driven_by(*drivers)
            step = model._stepped(state, spot[None], span._replace(carry=carry, terms=terms), hidden)
            parts = (
                step.mean,
                step.variance,
                step.diffusion,
                step.jumps + step.unresolved,
                0.0 if step.drift is None else step.drift,
                step.jumped,
            )
            return [jnp.broadcast_to(part, (1, len(spot)))[0] for part in parts], step.state

        (tick, own, shared), ties = hidden, self._tied
        by_asset = spot, span.carry, span.terms, own, spot if ties is None else ties.mixing @ shared["variances"]
        if self._stacked is None:
            steps = list(map(of_one, self.models, state or [None] * len(self.models), *by_asset))
            parts, after = _stack([step[0] for step in steps]), state and [step[1] for step in steps]
        else:
            parts, after = jax.vmap(of_one)(self._stacked, state, *by_asset)
        mean, variance, diffusion, jumps, drift, jumped = parts
        scale = inverse_root(jnp.where(tick > 0, tick, 1.0))
        if self._has_own_noise:
            sizes = shared["sizes"] if ties is None or self._regularity.smooth_vol else ties.roughness @ shared["sizes"]
            mean, variance = mean + safe_sqrt(jumps) * scale * sizes, jnp.maximum(variance - jumps, 0.0)
            diffusion = jnp.maximum(diffusion, variance)
        if ties is not None:
            mean += safe_sqrt(variance) * scale * (ties.loadings @ shared["variances"])
            variance *= ties.left[:, None]
        drift = None if self._regularity.known_forward else drift
        return Step(mean, variance, diffusion, after, drift=drift, jumped=jumped)

    def _prepared(self, end: Number) -> Self:
        """Models of one shape are stacked, so that they are traced and compiled once, however many there are."""
        model = replaced(self, _tied=self._ties() if self._levered else None)
        if len({(jax.tree.structure(one), *map(jnp.shape, jax.tree.leaves(one))) for one in self.models}) > 1:
            return replaced(model, models=tuple(self._each("_prepared", end)))
        stacked = jax.vmap(lambda one: one._prepared(end))(_stack(self.models))
        return replaced(model, models=tuple(_unstack(stacked, len(self.models))), _stacked=stacked)

    def _nested(self) -> Self:
        return replaced(self, models=tuple(self._each("_nested")))

    def _shifted(self, spot: Number, vol: Number, rate: Number) -> Self:
        moves = zip(self.models, *(x + np.zeros(len(self.models)) for x in (spot, vol)), strict=True)
        return replaced(self, models=tuple(one._moved(*own, rate) for one, *own in moves))

    def _paid_at(self, rate: Any, drag: Number) -> Self:
        if any(one._drag is not None for one in self.models):
            raise InputError("model holds a Quanto already; wrap either each asset or all of them")
        drags = zip(self.models, drag + np.zeros(len(self.models)), strict=True)
        return replaced(self, models=tuple(one._paid_at(rate, own) for one, own in drags))

    def _derivative_objection(self, derivative: Derivative) -> str | None:
        if self._singular and derivative.times_by("correlation"):
            return "which has no derivative by a singular correlation"
        own = [[x._replace(fields=tuple(y for y in x.fields if y != "models")) for x in by] for by in derivative.by]
        return next(filter(None, self._each("_derivative_objection", Derivative(tuple(map(tuple, own))))), None)

    def _pivot_objection(self, derivative: Derivative) -> str | None:
        return next(filter(None, self._each("_pivot_objection", derivative)), None)

    def _any(self, name: str, *arguments: Any) -> Number:
        return functools.reduce(operator.or_, self._each(name, *arguments))

    def _jumps_with_spot(self) -> Number:
        return self._any("_jumps_with_spot")

    def _forgets_spot(self) -> bool:
        return all(self._each("_forgets_spot")) and not self._singular

    def _pace(self) -> Pace | None:
        if self._stacked is not None and getattr(self._stacked, "_variance_clock", None) is not None:
            return fastest(_unstack(jax.vmap(lambda one: one._pace())(self._stacked), len(self.models)))
        paces = [pace for pace in self._each("_pace") if pace is not None]
        return fastest(paces) if paces else None

    def _steps_needed(self, end: Number, periods: int) -> Number:
        if self._stacked is not None:
            return jax.vmap(lambda one: one._steps_needed(end, periods))(self._stacked).max()
        return functools.reduce(jnp.maximum, self._each("_steps_needed", end, periods))

    def _dividends(self) -> Array:
        columns = np.eye(len(self.models))
        own = zip(self._each("_dividends"), columns, strict=True)
        return jnp.concatenate([jnp.hstack([rows[:, :1], rows[:, 1:] * column[None]]) for rows, column in own])

    def _without_cash(self) -> Self:
        stacked = None if self._stacked is None else self._stacked._without_cash()
        return replaced(self, models=tuple(self._each("_without_cash")), _stacked=stacked)

    def _is_certain(self, end: Number) -> Number:
        return functools.reduce(operator.and_, self._each("_is_certain", end))

    def _moment(self, power: Number, end: Number) -> Array:
        if self._stacked is not None:
            return jax.vmap(lambda one: one._moment(power, end))(self._stacked).max(axis=0)
        return functools.reduce(jnp.maximum, self._each("_moment", power, end))

    def _traits(self) -> list[Array]:
        """Rows of what tells the assets apart."""
        return [jnp.sqrt(jnp.minimum(jnp.stack(self._each("_moment", 2.0, 0.25)), 1.0)), self._carry(0.0, 1.0)]

    def _carry(self, start: Number, end: Number) -> Array:
        if self._stacked is None:
            return jnp.stack(self._each("_carry", start, end))
        return jax.vmap(lambda one: one._carry(start, end))(self._stacked)

    def _changes(self) -> Array:
        found = [self.rate.times] if isinstance(self.rate, TermStructure) else []
        return jnp.concatenate([*found, *(replaced(one, rate=0.0)._changes() for one in self.models)])

    def _drop_times(self) -> Array | None:
        found = [times for times in self._each("_drop_times") if times is not None]
        return jnp.concatenate(found) if found else None

    _vol_name: ClassVar[str] = "vega"
    _steps_unseen = property(lambda self: max(self._each("_steps_unseen")))
    _pays_cash = property(lambda self: any(self._each("_pays_cash")))
    _constant = property(lambda self: False)
