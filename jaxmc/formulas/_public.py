"""Formulas with checked arguments. A bad concrete argument raises `InputError`, and a bad traced one gives NaN."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core._inputs import Number, Rule, choice, finite, guarded, not_negative, number, positive
from jaxmc.formulas._bivariate import joint_cdf
from jaxmc.formulas._normal import density
from jaxmc.formulas._passage import hit_probability
from jaxmc.formulas._two_dates import TwoDates

_SIGNS = {"call": 1.0, "put": -1.0}


def _unit_passage(time: Number, mean: Number, shape: Number) -> tuple[jax.Array, ...]:
    """A factor that is NaN for bad input, where `time` is ordinary, and there the time, gap and drift."""
    time, mean, shape = number("time", time), number("mean", mean), number("shape", shape)
    rules = Rule("time", time, time == time, "give a number"), Rule("mean", mean, mean > 0, "give a number above zero")
    inside = (time > 0) & (time < jnp.inf)
    time, root = jnp.where(inside, time, 1.0), jnp.sqrt(shape)
    return guarded(*rules, positive("shape", shape)), inside, time, root / jnp.sqrt(time), root * jnp.sqrt(time) / mean


def inverse_gaussian_pdf(time: Number, mean: Number, shape: Number) -> jax.Array:
    """The inverse-Gaussian density. `mean` may be infinite.

    Examples:
        >>> print(f"{jm.formulas.inverse_gaussian_pdf(1, mean=1, shape=2):.4f}")
        0.5642
    """
    trust, inside, time, gap, drift = _unit_passage(time, mean, shape)
    return trust * jnp.where(inside, gap * density(drift - gap) / time, 0.0)


def inverse_gaussian_cdf(time: Number, mean: Number, shape: Number) -> jax.Array:
    """The inverse-Gaussian distribution function. It stays finite where `exp(2 * shape / mean)` does not.

    Examples:
        >>> print(f"{jm.formulas.inverse_gaussian_cdf(1, mean=1, shape=2):.4f}")
        0.6277
    """
    trust, inside, _, gap, drift = _unit_passage(time, mean, shape)
    return trust * jnp.where(inside, hit_probability(gap, drift), jnp.where(jnp.asarray(time) > 0, 1.0, 0.0))


def bivariate_normal_cdf(x: Number, y: Number, correlation: Number) -> jax.Array:
    """The probability that two standard normals with this `correlation` are below `x` and `y`.

    Examples:
        >>> print(f"{jm.formulas.bivariate_normal_cdf(0, 0, 0.5):.4f}")
        0.3333
    """
    x, y, correlation = number("x", x), number("y", y), number("correlation", correlation)
    in_range = Rule("correlation", correlation, abs(correlation) <= 1, "it must lie between -1 and 1")
    trust = guarded(Rule("x", x, x == x, "give a number"), Rule("y", y, y == y, "give a number"), in_range)
    return trust * joint_cdf(x, y, correlation)


def _on_two_dates(formula: Any, kind: str, **arguments: Number) -> jax.Array:
    """Checks the arguments and applies `formula(option, *others)` to each broadcast entry."""
    given = {name: number(name, value) for name, value in arguments.items()}
    checks = {"rate": finite, "dividend_yield": finite, "vol": not_negative, "outer_strike": not_negative}
    in_order = Rule("t1", given["t1"], given["t1"] <= given["maturity"], "it must not be after maturity")
    trust = guarded(*(checks.get(name, positive)(name, value) for name, value in given.items()), in_order)
    sign, fields = _SIGNS[choice("kind", kind, _SIGNS)], len(TwoDates._fields) - 1
    one = jnp.vectorize(lambda *values: formula(TwoDates(sign, *values[:fields]), *values[fields:]))
    return trust * one(*(jnp.asarray(value, float) for value in given.values()))


def critical_spot(
    kind: str, *, strike: Number, t1: Number, maturity: Number, rate: Number, vol: Number, dividend_yield: Number = 0.0
) -> jax.Array:
    """The spot nearest the strike at which a "call" or "put" is worth exercising at `t1`, if the only other chance is
    at maturity. If there is none it is infinity for a call and zero for a put.

    Examples:
        >>> print(f"{jm.formulas.critical_spot('put', strike=100, t1=0.5, maturity=1, rate=0.05, vol=0.2):.2f}")
        90.38
    """

    def formula(option: TwoDates) -> jax.Array:
        near, far = option.exercise_band()
        return jnp.where(near == far, jnp.inf if option.sign > 0 else 0.0, near)

    terms = {"strike": strike, "t1": t1, "maturity": maturity, "rate": rate, "vol": vol}
    return _on_two_dates(formula, kind, **terms, dividend_yield=dividend_yield)


def twice_exercisable(
    kind: str,
    *,
    spot: Number,
    strike: Number,
    t1: Number,
    maturity: Number,
    rate: Number,
    vol: Number,
    dividend_yield: Number = 0.0,
) -> jax.Array:
    """The value of a "call" or "put" that can be exercised at `t1` or at `maturity`.

    Examples:
        >>> terms = dict(spot=100, strike=100, t1=0.5, maturity=1, rate=0.05, vol=0.2)
        >>> print(f"{jm.formulas.twice_exercisable('put', **terms):.3f}")
        5.839
    """

    def formula(option: TwoDates, spot: Number) -> jax.Array:
        band = option.exercise_band()
        return option.held_leg(band, 0.0, spot) + option.exercised_leg(band, 0.0, spot)

    terms = {"strike": strike, "t1": t1, "maturity": maturity, "rate": rate, "vol": vol}
    return _on_two_dates(formula, kind, **terms, dividend_yield=dividend_yield, spot=spot)


def compound_option(
    outer: str,
    kind: str,
    *,
    spot: Number,
    outer_strike: Number,
    strike: Number,
    t1: Number,
    maturity: Number,
    rate: Number,
    vol: Number,
    dividend_yield: Number = 0.0,
) -> jax.Array:
    """Geske's (1979) value of an `outer` "call" or "put", expiring at `t1`, on a European option of this `kind`.

    Examples:
        >>> terms = dict(spot=100, strike=100, t1=0.5, maturity=1, rate=0.05, vol=0.2)
        >>> print(f"{jm.formulas.compound_option('call', 'put', outer_strike=5, **terms):.3f}")
        2.441
    """
    sign = _SIGNS[choice("outer", outer, _SIGNS)]
    terms = {
        "strike": strike,
        "t1": t1,
        "maturity": maturity,
        "rate": rate,
        "vol": vol,
        "dividend_yield": dividend_yield,
    }
    return _on_two_dates(
        lambda option, *rest: option.compound(sign, *rest), kind, **terms, outer_strike=outer_strike, spot=spot
    )
