"""What the methods may take for granted of a model."""

from collections.abc import Sequence
from typing import NamedTuple


class Regularity(NamedTuple):
    """Each field is a promise, and by default is that of a lognormal spot.

    Attributes:
        exact_steps: a step of any length has the right law.
        scale_free: a step's law is the same from every spot.
        continuous: paths are continuous in time, dividends aside.
        surely_martingale: the steps are known to keep the forward.
        known_forward: the carry gives the forward.
        smooth_vol: the vol moves little within a short step.
        pinnable: steps have densities that are tame enough for likelihood ratios.
        has_density: so has their sum between two of a contract's dates.
        steady_vols: several assets' vols keep their ratios, so that a sum of steps keeps their correlation.
        has_brownian_spot: one Brownian motion drives the spot, which `Correlated` can tie to others.
        random_vols: there are several assets, with an invertible correlation, and hidden factors move some vols.
        has_equation: there is one asset, whose diffusion has `_coefficients`.
        has_factor: that diffusion has a second dimension, its `_factor`.
        fitted_to_spot: its coefficients depend on today's spot.
    """

    exact_steps: bool = True
    scale_free: bool = True
    continuous: bool = True
    surely_martingale: bool = True
    known_forward: bool = True
    smooth_vol: bool = True
    pinnable: bool = True
    has_density: bool = True
    steady_vols: bool = True
    has_brownian_spot: bool = False
    random_vols: bool = False
    has_equation: bool = False
    has_factor: bool = False
    fitted_to_spot: bool = False

    @staticmethod
    def shared_by(records: Sequence["Regularity"]) -> "Regularity":
        """The promises that all of them make. A model that wraps others starts from this, and so forgets none."""
        return Regularity(*map(all, zip(*records, strict=True)))
