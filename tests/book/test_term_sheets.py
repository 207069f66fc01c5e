"""A note's row is read rightly, or refused with the column's name."""

import datetime

import numpy as np
import pytest

import jaxmc as jm

MARKET = b"underlying,spot,rate,vol,currency\nACME,4.2,3%,25%,USD\nBOLT,1.1,0.5%,20%,JPY"
DATES = np.array([92, 184, 275, 366]) / 365
NOTE = {"style": "autocallable", "observation_dates": "2027-06-01 2027-09-01 2027-12-01 2028-03-01", "knock_in": "60%"}
RUNNING = NOTE | {"observation_dates": "2026-12-01 2027-06-01", "initial": 4}
PUT = {"style": "european", "kind": "put", "strike": 4, "maturity": "1Y"}


def book(*rows, **options):
    rows = [{"id": "x", "underlying": "ACME"} | row for row in rows]
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = "\n".join(",".join(map(str, cells)) for cells in (names, *([row.get(x, "") for x in names] for row in rows)))
    return jm.read_book(text.encode(), market=jm.read_market(MARKET), valuation_date="2027-03-01", **options)


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        ({"Coupon p.a.": "8%"}, {"coupon": 0.02}),
        ({"Coupon (% p.a.)": 8}, {"coupon": 0.02}),
        ({"Coupon (bp)": 200}, {"coupon": 0.02}),
        ({"call_level": "none 100% 100% 95%"}, {"call_level": [np.inf, 1, 1, 0.95]}),
        ({"First Call Date": "2027-09-01", "Step Down (%)": 2}, {"first_call": 184 / 365, "step_down": 0.02}),
        ({"funding_spread": "80bp", "bonus": "15%"}, {"funding_spread": 0.008, "bonus": 0.15}),
        ({"Barrier Type": "American"}, {"watch": "continuous"}),
        ({"start": "", "watch": "", "funding": "", "ISIN": "XS1", "Trade Date": "2027-03-01", "Currency": "USD"}, {}),
    ],
)
def test_terms_that_are_read(cells, terms):
    assert book(NOTE | cells).trades[0].contract == jm.Autocallable(DATES, 4.2, **terms)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (NOTE | {"coupon": 0.75}, "column coupon: .*0.75% or 75%"),
        (NOTE | {"coupon": "2%", "memory": "yes", "missed": 3}, "column missed: 3 could be a count"),
        (NOTE | {"call_level": 4.2, "knock_in": 2.52}, "column call_level: the level 4.2 could be money"),
        (NOTE | {"underlying": "BOLT", "knock_in": 0.66}, "column knock_in: the level 0.66 could be money"),
        (NOTE | {"Coupon (monthly)": "1%"}, "a unit that it cannot have"),
        (NOTE | {"currency": "EUR"}, "column currency: .*quanto"),
        (NOTE | {"observation_dates": "4 dates", "maturity": "2028-03-01"}, "would move with each valuation date"),
        (RUNNING, "column knocked_in: .*past fixings"),
        (RUNNING | {"memory": "yes", "knocked_in": "no"}, "column missed: .*past fixings"),
        ({"style": "tarf", "kind": "call", "strike": 4, "fixings": "2027-01-04 1Y", "target": 2}, "column accrued"),
        ({"style": "cliquet", "observation_dates": "6M 1Y", "local_cap": 5}, "column local_cap: 5 would be 500%"),
        (PUT | {"lower": 3, "knock": "out", "knocked_in": "yes"}, "column knocked_in: only an option that knocks in"),
        (NOTE | {"first_call": 1}, "column first_call: .*years or a count"),
        (NOTE | {"Step Down": 1}, "column step_down: .*1% or 100%"),
        (NOTE | {"Funding": 1}, "column funding_spread: .*1% or 100%"),
        (NOTE | {"participation": "100%", "cap": "130%"}, "column cap: .*gained, or that is repaid"),
        (NOTE | {"payment_dates": 1}, "1 entries for 4 dates"),
        (NOTE | {"Airbag": 1}, "column 'Airbag'"),
    ],
)
def test_terms_that_are_refused(cells, message):
    with pytest.raises(jm.InputError, match=message):
        book(cells)


def test_a_column_that_the_user_calls_a_note_passes_through():
    assert book(NOTE | {"Rating": "AA"}, columns={"note": "Rating"}).trades[0].extras == {"Rating": "AA"}


def test_even_dates_from_a_start_stay_where_they_are():
    cells = {"observation_dates": "4 dates", "start": "2026-03-06", "maturity": "2028-03-05", "knocked_in": "no"}
    assert book(RUNNING | cells).trades[0].contract.dates * 365 == pytest.approx([5, 187.5, 370])


def test_a_cliquets_first_date_may_be_today():
    cells = {"style": "cliquet", "observation_dates": "2027-03-01 6M 1Y", "local_floor": "1%"}
    assert book(cells).trades[0].contract == jm.Cliquet([0.5, 1], local_floor=0.01)


def test_expired_trades_are_left_out_and_named():
    found = book(PUT, PUT | {"maturity": "2027-02-19"}, NOTE | {"observation_dates": "2026-12-01"})
    assert [trade.row for trade in found.trades] == [2]
    assert [text.partition(":")[0] for text in found.skipped] == ["row 3 has expired", "row 4 has expired"]


def test_currencies_are_not_added_up():
    with pytest.raises(jm.InputError, match="currencies JPY and USD"):
        book(PUT, PUT | {"underlying": "BOLT"})


@pytest.mark.parametrize("limit", [{"local_cap": 5}, {"local_floor": -2}, {"global_cap": 20}])
def test_a_cliquets_limits_are_fractions(limit):
    with pytest.raises(jm.InputError, match="such as 0.05 for 5%"):
        jm.Cliquet([0.5, 1], **limit)


SCHEDULED = "id,underlying,style,start,maturity,frequency,coupon,coupon_level,memory,knock_in,watch\n"
CLOSES = "underlying,date,fixing\nACME,2026-12-30,80\nACME,2027-01-06,60\nACME,2027-01-14,70\n"


def aged(trades, fixings=CLOSES, *more):
    tables = "underlying,spot,rate,vol\nACME,72,3%,25%", fixings, *more
    market = jm.read_market(*map(str.encode, tables), valuation_date="2027-01-15")
    return jm.read_book(trades.encode(), market=market).trades[0]


def test_a_schedule_with_holidays_is_aged_by_its_fixings():
    trades = SCHEDULED + "a,ACME,autocallable,2026-12-30,2027-01-27,weekly,1%,80%,yes,76%,dates"
    with pytest.raises(jm.InputError, match="no fixing of ACME on 2027-01-13"):
        aged(trades)
    trade = aged(trades, CLOSES, "holiday\n2027-01-13")
    assert trade.paid == ((datetime.date(2027, 1, 14), pytest.approx(2)),)
    note = trade.contract
    assert (note.initial, note.missed, note.knocked_in, *365 * note.dates) == pytest.approx((80, 0, True, 5, 12))


def test_a_continuous_barrier_needs_every_close_until_it_is_hit():
    trades = "id,underlying,style,kind,strike,maturity,lower,knock,start\na,ACME,european,put,80,1Y,{},in,2027-01-06"
    assert aged(trades.format(65)).contract == jm.European(jm.Put(80), 1)
    with pytest.raises(jm.InputError, match="no fixing of ACME on 2027-01-07"):
        aged(trades.format(50))
    stated = trades.format(50).replace("start", "start,knocked_in") + ",no"
    assert aged(stated).contract == jm.KnockIn(jm.European(jm.Put(80), 1), lower=50)


@pytest.mark.parametrize(
    ("fixings", "message"),
    [(CLOSES + "ACME,2027-01-14,71", "both 70 and 71"), (CLOSES + "ACME,soon,71", "not a date"), ("fixing\n3", "date")],
)
def test_bad_fixings(fixings, message):
    with pytest.raises(jm.InputError, match=message):
        aged(SCHEDULED, fixings)
