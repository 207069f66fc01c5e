"""The ways in which a call can fail or fall short."""

import enum


class InputError(ValueError):
    """An argument is not valid. The message names it, its value and the mend."""


class AccuracyWarning(UserWarning):
    """An estimate came back with a status other than `Status.OK`."""


class Status(enum.IntEnum):
    """How far an estimate can be trusted. From `NOT_FINITE` on, the value is NaN."""

    OK = 0
    TOLERANCE_NOT_REACHED = 1
    BIAS_ABOVE_TOLERANCE = 2
    NO_PAYOFF_SEEN = 3
    BOUNDARY_NOT_FOUND = 4
    HEAVY_TAIL = 5
    FORWARD_MISSED = 6
    STEPS_TOO_LONG = 7
    NOT_FINITE = 10
    WALK_CUT_SHORT = 11
    STACK_OVERFLOW = 12
    CONTOUR_CROSSES_BARRIER = 13
    BARRIER_TOO_ROUGH = 14
    NO_SOLUTION = 15
    SEVERAL_SOLUTIONS = 16
    BAD_INPUT = 20


EXPLANATIONS = {
    Status.TOLERANCE_NOT_REACHED: "the tolerance cannot be reached within the cap on paths; loosen it or raise `paths`",
    Status.BIAS_ABOVE_TOLERANCE: "the method's bias may exceed the tolerance; give the method more steps or fit_paths",
    Status.NO_PAYOFF_SEEN: "too few paths paid anything for the standard error to mean much; raise `paths`",
    Status.BOUNDARY_NOT_FOUND: "a critical spot was not found, so the value may be low; raise `retries` or `fit_paths`",
    Status.HEAVY_TAIL: (
        "a few paths carry the variance, or it is infinite, so the error may be far above the standard error; raise "
        "`paths`, or price a bounded payoff and use parity"
    ),
    Status.FORWARD_MISSED: (
        "the paths' mean is not the forward: the model is no martingale, or its mean lies in paths too rare to be drawn"
    ),
    Status.STEPS_TOO_LONG: "the vol changes too much within one step for `bias` to be a guide; give more steps",
    Status.NOT_FINITE: "some paths gave NaN or infinity; check the payoff function and the size of the inputs",
    Status.WALK_CUT_SHORT: "paths ran out of steps before they reached the barrier; raise the method's `max_steps`",
    Status.STACK_OVERFLOW: "paths ran out of room for pending contours; raise the method's `stack`",
    Status.CONTOUR_CROSSES_BARRIER: (
        "the barrier has a feature too narrow for the contours to clear; raise the method's `resolution`"
    ),
    Status.BARRIER_TOO_ROUGH: "the barrier has a spike, or over 16 jumps, that the dates miss; give it as curves.Steps",
    Status.NO_SOLUTION: "no vol within the bounds gives this price",
    Status.SEVERAL_SOLUTIONS: "more than one vol within the bounds gives this price",
    Status.BAD_INPUT: "an input is not valid",
}
