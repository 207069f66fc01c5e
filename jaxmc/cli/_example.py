"""Trades and a made-up market to start from."""

import math
from pathlib import Path

from jaxmc.cli._output import Format, Records, as_text
from jaxmc.cli._workbook import as_workbook
from jaxmc.core._errors import InputError
from jaxmc.core._files import replace_file

_ASSETS = {"ACME": (100.0, 0.01, 0.2), "BOLT": (50.0, 0.02, 0.25), "CORE": (200.0, 0.0, 0.3)}
"""Each one's spot, yield and vol at the money."""

_TRADES = (
    {"id": "worst-of-note", "underlying": "ACME; BOLT; CORE", "quantity": -10.0, "style": "autocallable"}
    | {"maturity": "2Y", "observation_dates": "4 dates", "initial": "100 50 200", "call_level": "100%"}
    | {"coupon": "5%", "memory": "yes", "knock_in": "60%"},
    {"id": "acme-put", "underlying": "ACME", "quantity": 5.0, "style": "european", "kind": "put", "strike": 80.0}
    | {"maturity": "2Y"},
    {"id": "core-put", "underlying": "CORE", "quantity": 2.0, "style": "european", "kind": "put", "strike": 170.0}
    | {"maturity": "18M"},
)


def _market() -> dict[str, Records]:
    def vol(usual: float, maturity: float, share: float) -> float:
        distance = math.log(share) / maturity**0.4
        return round(usual - 0.1 * distance + 0.08 * distance**2, 4)

    return {
        "spots": [{"underlying": name, "spot": x[0], "dividend_yield": x[1]} for name, x in _ASSETS.items()],
        "rates": [{"maturity": tenor, "rate": rate} for tenor, rate in (("6M", 0.03), ("1Y", 0.031), ("2Y", 0.033))],
        "quotes": [
            {
                "underlying": name,
                "maturity": maturity,
                "strike": round(spot * share, 2),
                "vol": vol(usual, maturity, share),
            }
            for name, (spot, _, usual) in _ASSETS.items()
            for maturity in (0.5, 1.0, 2.0)
            for share in (0.6, 0.8, 1.0, 1.2)
        ],
        "correlations": [
            {"underlying": first, "other": second, "correlation": value}
            for first, second, value in (("ACME", "BOLT", 0.6), ("ACME", "CORE", 0.5), ("BOLT", "CORE", 0.4))
        ],
    }


def write_desk(folder: Path, csv: bool) -> list[Path]:
    """It replaces no file."""
    columns = dict.fromkeys(name for trade in _TRADES[::-1] for name in trade)
    trades = {"trades": [{**columns, **trade} for trade in _TRADES]}
    if csv:
        tables = trades | {f"market/{name}": records for name, records in _market().items()}
        files = {folder / f"{name}.csv": as_text(records, Format.csv).encode() for name, records in tables.items()}
    else:
        files = {folder / "trades.xlsx": as_workbook(trades), folder / "market.xlsx": as_workbook(_market())}
    try:
        if taken := [path for path in files if path.exists() or path.is_symlink()]:
            raise InputError(f"{taken[0]} exists already; name another folder")
        for path, data in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(path, data)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    return list(files)
