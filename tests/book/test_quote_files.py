import pytest

import jaxmc as jm


@pytest.mark.parametrize(
    "text",
    [
        "maturity,strike,vol,spot\n0.5,90,0.25,1\n1,90,0.24,1\n0.5,100,0.2,1\n1,100,,1",
        "My vols\n\nExpiry;Strike Price;Implied Vol (%)\n6M;90;25,0\n1Y;90;24\n6M;100;20\n1Y;100;n/a",
        "T\tK\tIV\n0.5\t90\t25\n1\t90\t24\n0.5\t100\t20",
        "strike,6M,1Y\n90,25%,24%\n100,20%,",
        "Close of business\n,0.5,1\n90,0.25,0.24\n100,0.2,-",
        "maturity/strike,90,100\n0.5,25,20\n1,24,",
        ",90,100\n6M,0.25,0.2\n2028-01-01,0.24",
    ],
)
def test_lists_and_grids_read_alike(text):
    found = jm.read_quotes(text.encode(), valuation_date="2027-01-01")
    rows = sorted(zip(found.maturities, found.strikes, found.vols, strict=True))
    assert rows == [(0.5, 90, 0.25), (0.5, 100, 0.2), (1, 90, 0.24)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("maturity,strike\n1,100", "no column for the vol"),
        ("maturity,strike,vol\n1,100,0.2\n1,110,21", "row 3, column vol: 21 would be 2100%"),
        ("strike,6M,1Y\n90,0.2,soon", "row 2 under '1Y', column vol"),
        (",1,2\n3,0.2,0.2", "could be strikes or maturities"),
        ("maturity,strike,vol\n1,100,", "holds no quotes"),
        ("maturity,strike,vol\n1,4,400,0.2", "more cells than the header"),
    ],
)
def test_bad_files_name_the_cause(text, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_quotes(text.encode())
