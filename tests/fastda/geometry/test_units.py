"""Units are converted or refused."""

import pytest

from fastda._geometry import units


@pytest.mark.parametrize(
    ("given", "wanted", "factor", "offset"),
    [
        ("degrees C", "K", 1, 273.15),
        ("degF", "degree_Celsius", 5 / 9, -160 / 9),
        ("mb", "Pa", 100, 0),
        ("db", "hPa", 100, 0),
        ("knots", "m s-1", 1852 / 3600, 0),
        ("g/kg", "1", 1e-3, 0),
        ("%", "(0 - 1)", 1e-2, 0),
        ("PSU", "1e-3", 1, 0),
        ("psu", "1", 1, 0),
        ("Widgets", "widgets", 1, 0),
        ("K", "", 1, 0),
    ],
)
def test_the_fields_spellings(given, wanted, factor, offset):
    assert units.conversion(given, wanted, "a", "b") == pytest.approx((factor, offset))


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [
        ("meter second-1", "centimeter/s", 100),
        ("meters/second", "m s**-1", 1),
        ("km", "100 km", 0.01),
        ("umol/kg", "mol kg-1", 1e-6),
        ("mg/kg", "kg kg**-1", 1e-6),
        ("Mm", "km", 1000),
    ],
)
def test_those_of_udunits(given, wanted, factor):
    pytest.importorskip("cf_units")
    assert units.conversion(given, wanted, "a", "b") == pytest.approx((factor, 0))


@pytest.mark.parametrize(
    "pair",
    [("K", "m"), ("ppmv", "kg/kg"), ("1e-3", "1"), ("psu", "%"), ("widgets", "K"), ("dB", "dBZ")],
)
def test_what_does_not_convert(pair):
    with pytest.raises(ValueError, match=f"a is in {pair[0]}, but b in {pair[1]}"):
        units.conversion(*pair, "a", "b")


def test_a_word_that_udunits_reads_alike_has_its_size():
    pytest.importorskip("cf_units")
    pairs = [(own, units.by_udunits(word)) for word, own in units.ALIASES.items()]
    alike = [(own, theirs) for own, theirs in pairs if theirs and own.kind == theirs.kind]
    assert len(alike) > 70
    differing = [own for own, theirs in alike if own[1:3] != pytest.approx(theirs[1:3])]
    assert differing == [units.unit("nmi")]  # to UDUNITS, a nanomile
