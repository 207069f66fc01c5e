"""The report of `jaxmc calibrate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.books.markets._fits import fit_sizes, misfit
from jaxmc.books.markets._headers import HESTON, JUMPS
from jaxmc.books.markets._market import Market
from jaxmc.cli._output import Records
from jaxmc.core._errors import InputError
from jaxmc.core._tables import rows_of


def fit_report(market: Market, chosen: Sequence[str] | None) -> tuple[dict[str, Records], list[str]]:
    """Each underlying's parameters, its error at each quote in vol points, and what fell short."""
    quoted = [asset.name for asset in market._assets.values() if asset.listing is not None]
    if not quoted:
        raise InputError("the market holds no quotes; give the columns maturity, strike and vol, or a grid of them")
    fits, rows, troubles = Records(), Records(), list[str]()
    for name in chosen or quoted:
        if (quotes := market.quotes(name)) is None:
            market._carry(market._asset(name))
            raise InputError(f"underlying {name!r} has no quotes; choose among {', '.join(quoted)}")
        parameters: dict[str, Any] = {"vol": float(np.mean(quotes.vols))}
        errors = parameters["vol"] - quotes.vols
        if market.kind != "flat":
            fit = market._fit(name, None, True)
            parameters = {x: float(getattr(fit.model, x)) for x in (*HESTON, *JUMPS) if hasattr(fit.model, x)}
            errors, troubles = np.asarray(fit.errors), troubles + [f"{name or 'the fit'}: {x}" for x in fit.troubles]
            troubles += [f"{name or 'the fit'}: it is {miss}" for miss in [misfit(quotes, errors)] if miss]
        points, sizes = 100 * errors, fit_sizes(errors)
        fits.append({"underlying": name, "model": market.kind, **parameters, **sizes})
        columns = {"maturity": quotes.maturities, "strike": quotes.strikes, "vol": quotes.vols}
        rows += [{"underlying": name, **row} for row in rows_of(**columns, fitted=quotes.vols + errors, error=points)]
    return {"fit": fits, "quotes": rows}, troubles
