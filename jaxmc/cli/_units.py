"""What each figure is measured in, for wherever a person reads it."""

_SPOT = "units of the underlying"

RISK_UNITS = {
    "value": "cash for one unit of the trade, in its own currency",
    "position": "cash",
    "delta": f"{_SPOT}, with the fitted model held still",
    "delta_sticky_strike": f"{_SPOT}, with each strike's quote held still",
    "delta_sticky_moneyness": f"{_SPOT}, with the smile moving with the spot",
    "delta_cash": "cash: delta times the spot",
    "gamma": "the change in delta for a rise of 1 in the spot",
    "vega": "cash for 1 vol point on the quotes",
    "theta": "cash for 1 calendar day",
    "rho": "cash for 1 basis point on the zero rates",
    "risk": "cash for the move, or for 1 point of correlation",
    "cross_gamma": "cash, beyond the deltas and gammas, for a rise of 1% in both spots",
    "amount": "cash, not discounted",
    "change": "cash",
    "rms_error": "vol points",
    "largest_error": "vol points",
}

PRICE_UNITS = {
    "delta": "for a rise of 1 in the spot",
    "gamma": "the change in delta for a rise of 1 in the spot",
    "vega": "for 1.00, or 100 points, of the model's own vol: a flat vol, a local vol's shift, or the root of v0",
    "rho": "for 1.00, or 10,000 basis points, of the rate",
    "theta": "for 1 year",
    "vanna": "the change in vega for a rise of 1 in the spot",
    "volga": "the change in vega for 1.00 of the vol",
}
