"""The value of holding on, from the regressions along sequential contours."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.core._autodiff import frozen
from jaxmc.methods.contours._passes import Course
from jaxmc.methods.exercise._continuation import ContinuationValue
from jaxmc.methods.exercise._induction import Regression

_STEEP = 3.0
"""A contour that sweeps through this many deviations of the spot in the option's life is more a date than a level."""


class OnContours(ContinuationValue):
    """The premium of early exercise is interpolated between the two contours beside a point. `settings` are the parts
    of the `course` that are no arrays."""

    course: Course
    fits: Regression
    settings: tuple[float, bool, str] = eqx.field(static=True)

    @staticmethod
    def of(course: Course, fits: Regression) -> "OnContours":
        settings = course.contours.sign, course.market.anchored, course.projection
        return OnContours(course.market.maturity, course._replace(projection=cast(str, None)), fits, settings)

    def _at(self, time: Array, spot: Array) -> Array:
        sign, anchored, projection = self.settings
        contours, market = self.course.contours._replace(sign=sign), self.course.market._replace(anchored=anchored)
        course, model = self.course._replace(contours=contours, projection=projection), contours.model
        height, heights = sign * jnp.log(spot / model.spot), contours.height(slice(1, None), time)

        def premium(index: Array) -> Array:
            slope, fit = contours.slopes[index], jax.tree.map(lambda rows: rows[index], self.fits)
            steep = jnp.abs(slope) * jnp.sqrt(self.maturity) > _STEEP * model.vol
            met = jnp.clip((height - contours.starts[index]) / jnp.where(steep, slope, 1.0), 0.0, self.maturity)
            when, where = jnp.where(steep, met, time), jnp.where(steep, spot, contours.spot(index, time))
            found = fit.coefficients[0] @ fit.features(course.basis, course.variable(index, when, where)[None])
            return jnp.where(fit.seen, found[0], 0.0)

        passed = jnp.sum(frozen(heights >= height))
        before, after = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(heights) - 1)
        gap = jnp.where(after > before, heights[before] - heights[after], jnp.inf)
        share = (heights[before] - height) / gap
        return market.anchor(time, spot) + (1 - share) * premium(before + 1) + share * premium(after + 1)
