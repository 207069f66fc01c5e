"""The contour bridge and the Brownian bridge: two uses of one search."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.contracts import American, Bermudan, Cash, KnockIn
from jaxmc.contracts._barriers import Barrier
from jaxmc.contracts._contract import Contract
from jaxmc.contracts._knocks import option_of
from jaxmc.contracts._slope_table import MARGIN, RESOLUTION, SlopeTable, resolution_for, slope_table_of
from jaxmc.core._autodiff import frozen
from jaxmc.core._derivatives import Derivative
from jaxmc.core._errors import InputError, Status
from jaxmc.core._inputs import Number, Rule, choice, count, epsilon, finite, flag, number, numbers, positive, replaced
from jaxmc.estimation._kernel import Budget, Kernel, Run
from jaxmc.methods.contours._clocked import clocked_finder
from jaxmc.methods.contours._sampled import Hits, SampledHits, chord_error
from jaxmc.methods.contours._search import Found, Strategy, search, where
from jaxmc.methods.contours._strategies import (
    Frame,
    Tolerances,
    general,
    mirrored,
    single_hit,
    vertical,
    vertical_point,
)
from jaxmc.methods.contours._walk import ContourWalk, is_european_barrier, with_slopes_of_the_walk
from jaxmc.methods.contours._work import expected_work
from jaxmc.methods.exact._kinks import refuse_american_digital
from jaxmc.models import BlackScholes
from jaxmc.models._black_scholes import is_plain
from jaxmc.models._model import Model
from jaxmc.models._subordinated import Subordinated
from jaxmc.sampling._brownian import bridge_point
from jaxmc.sampling._hitting import gap_without_hit, passage_in_bridge, passage_time
from jaxmc.sampling._samplers import Draws

_BOOK_CONTOURS = 8
_TOLERANCE, _CHORD_TOLERANCE, _STACK = 1e-10, 1e-5, 128


def _slope_tables(contract: Barrier, model: Model) -> Iterator[SlopeTable]:
    for sign, curve in contract._sides():
        yield slope_table_of(sign, curve, model.spot, *contract._span(), resolution_for(RESOLUTION))


def first_slope_table(contract: Barrier, model: Model) -> SlopeTable:
    return next(_slope_tables(contract, model))


def _reported(side: SlopeTable, found: Found) -> Number:
    return jnp.where(side.resolved, found.status, Status.CONTOUR_CROSSES_BARRIER.value)


def _spot_at_hit(frame: Frame, found: Found, time: jax.Array) -> jax.Array:
    """On the barrier, unless the barrier jumped past the path."""
    jumps = frame.jumps()
    overtaken = jumps[jnp.searchsorted(jumps, found.left.time, side="right")] <= found.right.time
    return jnp.where(overtaken, frame.spot(found.right.time, found.right.depth), frame.side.curve(time))


def _by_time(
    contract: Barrier, model: BlackScholes, strategy: Callable[..., Strategy], stack: int, exact: bool, timed: Number
) -> Callable[[Draws], Hits]:
    """The finder for vertical contours. Depth is then the driving Brownian motion."""
    frames = [Frame(side, side.sign * model._drift(), model.vol) for side in _slope_tables(contract, model)]
    plan, frame, (start, end) = strategy(frames), frames[0], contract._span()
    resolved = frame.side._replace(resolved=frame.side.resolved & frames[-1].side.resolved)

    def at_hit(frame: Frame, found: Found, draws: Draws) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The time and the spot, and a number that is least for the side that was hit."""
        left, right = found.left, found.right
        gaps, length = (left.barrier - left.depth, right.barrier - right.depth), right.time - left.time
        inside = found.hit & (length > 0) & (gaps[0] > 0) & exact
        time = jnp.where(
            inside, left.time + passage_in_bridge(draws.normal(2), draws.uniform(3), *gaps, length), right.time
        )
        spot = jnp.where(inside, _spot_at_hit(frame, found, time), frame.spot(right.time, right.depth))
        return time, spot, gaps[0] * gaps[1]

    def find(draws: Draws) -> Hits:
        final = jnp.sqrt(end) * draws.normal(1)
        first = (
            jnp.zeros(draws.size)
            if contract.window is None
            else bridge_point(draws.normal(4), 0.0, final, start, end - start)
        )
        core = vertical_point(frames, jnp.stack([start, end])[:, None], jnp.stack([first, final]))
        found = search(plan, core, draws, stack, timed)
        time, spot, room = at_hit(frame, found, draws)
        if len(frames) > 1:
            other = at_hit(frames[1], found._replace(left=mirrored(found.left), right=mirrored(found.right)), draws)
            time, spot = where(other[2] < room, other[:2], (time, spot))
        at_once = (first >= core.barrier[0]) | (-first >= core.ceiling[0])
        time, spot = where(at_once, (start, frame.spot(start, first)), (time, spot))
        # The last spot was drawn first, so a knock-in needs no more than to know that there was a hit.
        time, spot = where(jnp.asarray(timed), (time, spot), (end, frame.spot(end, final)))
        return Hits(found.hit | at_once, time, spot, found.risk, _reported(resolved, found), found.work)

    return find


def watched_throughout(contract: Barrier) -> bool:
    """Whether there is one barrier, with neither dates nor a window."""
    return contract.dates is None and contract.window is None and len(contract._sides()) == 1


def single_hit_rules(frame: Frame, name: str, mend: str, otherwise: str) -> Iterator[Rule]:
    """`mend` says how to get steeper contours, and `otherwise` what to use if none will do."""
    side, jumps = frame.side, frame.jumps()
    gentlest = side.steepest.max() - 2 * MARGIN / jnp.maximum(side.end, 1e-12)
    mend = f"such contours can meet the barrier twice: {mend}, or {otherwise}"
    yield Rule(name, side.sign * frame.slope, frame.slope >= gentlest, mend)
    times = jnp.minimum(jumps, side.end)
    retreats = (jumps == jnp.inf) | (side.height(times) <= side.height(jnp.nextafter(times, -jnp.inf)))
    mend = f"it jumps towards the spot there, so no contour meets it only once: {otherwise}"
    yield Rule("lower" if side.sign > 0 else "upper", side.curve(times), retreats, mend, times)


def _passage_time(draws: Draws, dimension: Number, gap: Number, drift: Number) -> jax.Array:
    return jnp.where(gap > 0, passage_time(draws.normal(dimension), draws.uniform(dimension + 1), gap, drift), 0.0)


def _from_contours(
    frame: Frame,
    strategy: Strategy,
    times: jax.Array,
    depths: jax.Array,
    draws: Draws,
    stack: int,
    timed: Number = True,
) -> Hits:
    """Searches between the hits of parallel contours. A path that misses the barrier ends with its spot at maturity."""
    found = search(strategy, frame.point(times, depths[:, None], depths[:, None]), draws, stack, timed)
    side, left, right, spare = frame.side, found.left, found.right, 3 * len(depths) + 2
    normals = [draws.normal(spare + k) for k in range(3)]
    gaps, durations = (
        (right.ceiling - left.depth, right.ceiling - right.depth),
        (side.end - left.time, right.time - side.end),
    )
    final = right.ceiling - gap_without_hit(normals, draws.uniform(spare + 3), *gaps, *durations)
    time = jnp.where(found.hit, right.time, side.end)
    spot = jnp.where(found.hit, _spot_at_hit(frame, found, time), frame.spot(side.end, final))
    return Hits(found.hit, time, spot, found.risk, _reported(side, found), found.work)


def hits_between(frame: Frame, times: jax.Array, depths: jax.Array, drift: Number, draws: Draws) -> Hits:
    """The first hits of paths whose `times` on single-hit contours are known, from today's row of zeros on."""
    last = jnp.maximum(frame.depth_range()[1], depths[-1])
    times = jnp.concatenate([times, times[-1:] + _passage_time(draws, 3 * len(depths), last - depths[-1], drift)[None]])
    strategy = single_hit(frame, Tolerances(_TOLERANCE, jnp.inf, _TOLERANCE), True)
    # Contours that suit exercise are steep, and between those the search takes many small bites.
    hits = _from_contours(frame, strategy, times, jnp.append(depths, last), draws, 4 * _STACK)
    return hits.with_hit_today(frame.barrier(0.0) <= 0, frame.side.origin)


class BrownianBridge(SampledHits):
    """Bisects each path on an even grid, earliest part first, and prunes what cannot hold the first hit.

    Args:
        steps: the number of steps in the grid.
        correction: as for `Dirichlet`: `False` drops the crossing test, and dates a hit at the end of its step.

    Examples:
        >>> baseline = jm.methods.BrownianBridge(steps=256)
    """

    steps: int = eqx.field(static=True, default=512, converter=lambda value: count("steps", value))
    correction: bool = eqx.field(static=True, default=True, converter=lambda value: flag("correction", value))

    @classmethod
    def _fits(cls, contract: Any, model: Model) -> bool:
        return is_european_barrier(contract) and watched_throughout(contract) and is_plain(model)

    def _finder(self, contract: Any, model: BlackScholes, timed: Number) -> Callable[[Draws], Hits]:
        tolerances = Tolerances(1.5 * contract.maturity / self.steps, jnp.inf, _TOLERANCE)
        find = _by_time(
            contract,
            model,
            lambda frames: vertical(frames, tolerances, self.steps, self.correction),
            self.steps.bit_length() + 1,
            self.correction,
            timed,
        )
        missed = chord_error(contract, model, self.steps, self.correction)
        return lambda draws: find(draws)._replace(missed=missed)


class ContourBridge(SampledHits):
    """Finds each path's hitting time by bridging between the hits of parallel exponential contours.

    This is the method of Chirayukool (2011, section 3.2), for barriers that are watched continuously. Where it
    only matters whether there was a hit, the search ends at the first sign of one. A knock-in to an early-exercise
    option is worth that option's tabulated value at the hit. Derivatives come from `ContourWalk` on the same draws.

    Args:
        variant: "single-hit" halves the range of contours; "biggest-bite" picks contours through the barrier once a hit
            is bracketed; "general" allows contours that meet the barrier several times; "vertical" bisects in time.
            That takes the default's place for two barriers, a window, `VarianceGamma` and `NormalInverseGaussian`.
        growth: the contours' growth rate. By default the gentlest at which each meets the barrier at most once or,
            for "general", the barrier's mean growth; but enough for each to be sure to be hit.
        bounds: the levels at time 0 of the first and the last contour; by default the closest that enclose the barrier.
        core: the number of evenly spaced contours from the first to the last whose hits are always drawn. A list of
            contracts shares its core contours, eight by default; alone, a contract has two.
        time_tolerance: the length in years below which a stretch is not split: 1e-10, or 1e-5 for "vertical", which
            then tests the barrier's chord and draws the hit on it exactly.
        probability_tolerance: a stretch is passed over if it crosses the barrier with less than this probability.
        test_below: only stretches shorter than this get that test. It uses a strict bound, so by default all do.
        stack: how many stretches a path may have waiting.

    Examples:
        >>> method = jm.methods.ContourBridge("single-hit", growth=0.13)
    """

    growth: Number
    bounds: Number
    time_tolerance: Number
    probability_tolerance: Number
    test_below: Number
    variant: str = eqx.field(static=True)
    core: int | None = eqx.field(static=True)
    stack: int = eqx.field(static=True)
    _sequences: ClassVar[tuple[str, ...]] = ("bounds",)

    def __init__(
        self,
        variant: str = "biggest-bite",
        *,
        growth: Number = None,
        bounds: Number = None,
        core: int | None = None,
        time_tolerance: Number = None,
        probability_tolerance: Number = _TOLERANCE,
        test_below: Number = jnp.inf,
        stack: int = _STACK,
    ) -> None:
        self.variant = choice("variant", variant, ("biggest-bite", "single-hit", "general", "vertical"))
        self.growth = None if growth is None else number("growth", growth)
        self.bounds = None if bounds is None else numbers("bounds", bounds)
        self.core, self.stack = None if core is None else count("core", core, 2), count("stack", stack)
        if time_tolerance is None:
            time_tolerance = _CHORD_TOLERANCE if variant == "vertical" else _TOLERANCE
        self.time_tolerance = number("time_tolerance", time_tolerance)
        self.probability_tolerance = number("probability_tolerance", probability_tolerance)
        self.test_below = number("test_below", test_below)
        if bounds is not None and self.bounds.shape[-1] != 2:
            raise InputError(f"bounds is {bounds!r}; give the levels of the first and the last contour")
        if variant == "vertical" and not (growth is None and bounds is None and core is None):
            raise InputError("variant is 'vertical', which has no sloping contours; drop growth, bounds and core")

    @classmethod
    def _fits(cls, contract: Any, model: Model) -> bool:
        clocked = isinstance(model, Subordinated) and model._constant
        delivers = (
            isinstance(contract, KnockIn) and isinstance(contract.option, American | Bermudan) and is_plain(model)
        )
        if is_european_barrier(contract) and is_plain(model):
            return contract.dates is None
        return (delivers or (is_european_barrier(contract) and clocked)) and watched_throughout(contract)

    def _resolved(self, contract: Any, model: Model, budget: Budget) -> Self:
        refuse_american_digital(option_of(contract))
        if self.variant == "vertical" or (is_plain(model) and watched_throughout(contract)):
            return self
        if self.variant != "biggest-bite" or any(x is not None for x in (self.growth, self.bounds, self.core)):
            raise InputError(
                "method has sloping contours, which need BlackScholes and one barrier without a window; "
                "use ContourBridge('vertical')"
            )
        return replaced(self, variant="vertical", time_tolerance=jnp.maximum(self.time_tolerance, _CHORD_TOLERANCE))

    def _derivative_objection(self, contract: Any, model: Model, derivative: Derivative) -> str | None:
        if not is_plain(model):
            return super()._derivative_objection(contract, model, derivative)
        return ContourWalk()._derivative_objection(contract, model, derivative)

    def _slopes_from(self, contract: Contract) -> str:
        return ContourWalk.__name__

    def _prepare(self, contract: Any, model: Any, run: Run) -> Kernel:
        """The value does not depend on the method's own numbers."""
        kernel = SampledHits._prepare(*frozen((self, contract, model)), run)
        return with_slopes_of_the_walk(kernel, contract, model, run) if run.moving.terms else kernel

    def _rules(self) -> Iterator[Rule]:
        yield positive("time_tolerance", self.time_tolerance)
        chance = self.probability_tolerance
        yield Rule("probability_tolerance", chance, (chance >= 0) & (chance < 1), "give a probability below one")
        yield Rule("test_below", self.test_below, self.test_below >= 0, "give a length of time")
        if self.growth is not None:
            yield finite("growth", self.growth)
        if self.bounds is not None:
            yield positive("bounds", self.bounds)

    def _frame(self, contract: Barrier, model: BlackScholes) -> Frame:
        side = first_slope_table(contract, model)
        if self.growth is not None:
            return Frame(side, side.sign * self.growth, model.vol)
        # With no drift towards the contours, their hitting times would have no mean.
        pull = 0.05 * model.vol / jnp.sqrt(jnp.maximum(side.end, 1e-12))
        slope = jnp.mean(side.steepest + side.flattest) / 2 if self.variant == "general" else side.steepest.max()
        return Frame(side, jnp.maximum(slope, side.sign * model._drift() + pull), model.vol)

    def _contract_rules(self, contract: Barrier, model: BlackScholes) -> Iterator[Rule]:
        if self.variant == "vertical":
            return
        frame = self._frame(contract, model._with_some_vol())
        side, growth = frame.side, frame.side.sign * frame.slope
        steeper = "raise it" if side.sign > 0 else "lower it"
        yield Rule(
            "growth", growth, frame.slope >= side.sign * model._drift(), f"the spot outruns such contours: {steeper}"
        )
        if self.variant != "general":
            yield from single_hit_rules(frame, "growth", f"{steeper}, leave it out", "use variant='general'")
        if self.bounds is not None:
            first, last = side.sign * jnp.log(model.spot / self.bounds) / frame.vol
            yield Rule("bounds", self.bounds[0], first <= last, "the first contour must be the one nearer the spot")
            needed = frame.barrier(jnp.linspace(0, side.end, 1025)).max() - 1e-4 / frame.vol
            yield Rule("bounds", self.bounds[1], last >= needed, "the last contour must stay beyond the barrier")

    def _contours(self, contract: Barrier, model: BlackScholes) -> tuple[Frame, jax.Array]:
        """The frame, and the depths of the core contours."""
        frame = self._frame(contract, model)
        first, last = frame.depth_range()
        if self.bounds is not None:
            first, given = frame.side.sign * jnp.log(model.spot / self.bounds) / frame.vol
            last = jnp.maximum(last, given)
        tiny = epsilon()
        return frame, jnp.linspace(
            jnp.maximum(first, tiny), jnp.maximum(last, jnp.maximum(first, tiny)), self.core or 2
        )

    def _shared(self, contracts: Sequence[Barrier], model: BlackScholes) -> list[Self]:
        """One family of contours for all lower barriers and one for all upper, so that they see the same paths."""
        if self.variant == "vertical" or len(contracts) < 2 or not is_plain(model):
            return [self] * len(contracts)
        methods, signs = {0.0: self}, [one._sides()[0][0] * watched_throughout(one) for one in contracts]
        for sign in set(signs) - {0.0}:
            book = [contract for contract, own in zip(contracts, signs, strict=True) if own == sign]
            method = replaced(self, core=self.core or _BOOK_CONTOURS)
            growths = jnp.array([contour_family(method, contract, model)[0] for contract in book])
            method = replaced(method, growth=sign * jnp.nanmax(sign * growths))
            levels = sign * jnp.array([contour_family(method, contract, model)[1] for contract in book])
            bounds = sign * jnp.array([jnp.nanmax(levels), jnp.nanmin(levels)])
            methods[sign] = replaced(method, bounds=bounds if self.bounds is None else self.bounds)
        return [methods[sign] for sign in signs]

    def _expected_work(self, contract: Barrier, model: BlackScholes, draws: Draws) -> jax.Array:
        frame = self._frame(contract, model)
        return expected_work(frame, (frame.slope - frame.side.sign * model._drift()) / model.vol, draws)

    def _finder(self, contract: Any, model: Any, timed: Number) -> Callable[[Draws], Hits]:
        tolerances = Tolerances(self.time_tolerance, self.test_below, self.probability_tolerance)
        if isinstance(model, Subordinated):
            return clocked_finder(first_slope_table(contract, model), model, tolerances, self.stack)
        if self.variant == "vertical":
            return _by_time(contract, model, lambda frames: vertical(frames, tolerances), self.stack, True, timed)
        frame, depths = self._contours(contract, model)
        depths = jnp.append(0.0, depths)
        drift = (frame.slope - frame.side.sign * model._drift()) / model.vol
        bites, if_hit = self.variant == "biggest-bite", contract._legs().at_end_if_hit
        # Which later point the search meets first depends on the path's future, so only the hit can start an option.
        timed |= not isinstance(if_hit, Cash | None)
        strategy = general(frame, tolerances) if self.variant == "general" else single_hit(frame, tolerances, bites)

        def find(draws: Draws) -> Hits:
            def duration(step: tuple[jax.Array, jax.Array]) -> jax.Array:
                return _passage_time(draws, 2 * step[0] + 1, step[1], drift)

            durations = jax.lax.map(duration, (jnp.arange(len(depths) - 1), jnp.diff(depths)))
            times = jnp.cumsum(jnp.pad(durations, ((1, 0), (0, 0))), axis=0)
            return _from_contours(frame, strategy, times, depths, draws, self.stack, timed)

        return find


@jax.jit
def contour_family(method: ContourBridge, contract: Barrier, model: BlackScholes) -> tuple[jax.Array, jax.Array]:
    """The contours' growth rate, and the core contours' levels at time 0."""
    frame, depths = method._contours(contract, model._with_some_vol())
    return frame.side.sign * frame.slope, frame.spot(0.0, depths)
