import bz2
import contextlib
import gzip
import io
import lzma
import struct

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, strategies as st

import lpafit
from lpafit import LpafitError
from lpafit.census import options
from lpafit.census.reader import as_census

NA = -(2**31)
FRAME = pd.DataFrame({"site": ["é", "é", "b", "b"], "year": [1, 2, 1, 2], "N": [5, np.nan, 7, 8]})


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(word):
    return ints(9, -1) if word is None else ints(0x8009, len(word.encode())) + word.encode()


def tagged(**items):
    parts = (ints(0x402, 1) + text(tag.strip("_")) + item for tag, item in items.items())
    return b"".join(parts) + ints(254)


def r(*cells, **attributes):
    """A vector as "R Internals" lays it out, for the objects that rdata cannot write."""
    kind, write = {
        int: (13, ints),
        float: (14, lambda cell: struct.pack(">d", cell)),
        str: (16, text),
        bytes: (19, bytes),
    }[type(cells[0])]
    body = ints(kind | 0x200 * bool(attributes), len(cells)) + b"".join(map(write, cells))
    return body + (tagged(**attributes) if attributes else b"")


def run_of(length, first):
    """first:last, in the compact form that R saves."""
    form = ints(2, 1) + text("compact_intseq") + ints(254)
    return ints(238) + form + r(float(length), float(first), 1.0) + ints(254)


def data_frame(rows=None, **columns):
    about = {"names": r(*columns), "row.names": rows or r(NA, -3), "class": r("data.frame")}
    return r(*columns.values(), **about)


def rds(item):
    return b"X\n" + ints(2, 0x40300, 0x20300) + item


def rda(**objects):
    return b"RDX2\n" + rds(tagged(**objects))


SERIES = r(3.0, 4.0, 6.0, tsp=r(1990.0, 1992.0, 1.0), class_=r("ts"))


def pairs_of(census):
    return census.table[["time", "N"]].fillna(-1).to_numpy().tolist()


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2", "xz"])
@pytest.mark.parametrize("form", ["xdr", "ascii"])
def test_a_data_frame_is_the_same_census_however_r_saves_it(tmp_path, compression, form):
    saved = FRAME.astype({"site": "category"})
    rdata.write_rds(tmp_path / "a.rds", saved, compression=compression, file_format=form)
    rdata.write_rda(tmp_path / "a.RData", {"x": saved}, compression=compression, file_format=form)
    for name in ("a.rds", "a.RData"):
        found = as_census(tmp_path / name, "ricker").table
        pd.testing.assert_frame_equal(found, as_census(FRAME, "ricker").table)


@pytest.mark.parametrize(
    "item",
    [
        SERIES,
        r(3, 4, 6, names=r("1990", "1991", "1992")),
        r(3, 4, 6, index=r(1990.0, 1991.0, 1992.0), class_=r("zoo")),
        r(1990, 1991, 1992, 3, 4, 6, dim=r(3, 2), dimnames=r(ints(254), r("", "terns"))),
        r(3, 4, 6, dim=r(3, 1), dimnames=r(r("1990", "1991", "1992"), r("N"))),
        r(
            *(0, 0, 1, 3, 4, 6),
            dim=r(3, 2),
            dimnames=r(ints(254), r("rain", "N")),
            tsp=r(1990.0, 1992.0, 1.0),
        ),
        data_frame(year=run_of(3, 1990), N=r(3, 4, 6)),
        data_frame(r(1990, 1991, 1992), N=r("3", "4", "6")),
        r(r("a title"), SERIES, names=r("about", "counts")),
    ],
    ids=range(9),
)
def test_every_way_to_hold_a_series(read, item):
    assert pairs_of(read(rds(item), "ricker")) == [[1990, 3], [1991, 4], [1992, 6]]


def test_a_monthly_series_has_a_step_of_a_month(read):
    census = read(rds(r(3.0, 4.0, 6.0, tsp=r(1990.5, 1990 + 8 / 12, 12.0))), "ricker")
    np.testing.assert_allclose(census.table["time"], 1990 + np.array([6, 7, 8]) / 12)


def test_factors_dates_and_what_is_missing(read):
    frame = data_frame(
        date=r(19723.0, 19730.0, 19737.0, class_=r("Date")),
        N=r(2, NA, 1, levels=r("100", "20"), class_=r("factor")),
        diet=r(NA, 1, 1, levels=r("rye"), class_=r("factor")),
        shape=r(r(1), r(2), r(3)),
    )
    census = read(rds(frame), "ricker")
    assert pairs_of(census) == [[0, 20], [7, -1], [14, 100]]
    assert census.table["diet"].isna().tolist() == [True, False, False]
    assert "since 2024-01-01" in " ".join(census.reading) and "'shape'" in census.notes[0]


def test_rs_missing_value_does_not_make_arithmetic_warn(read):
    signalling = bytes.fromhex("7ff00000000007a2")
    column = ints(14, 3) + struct.pack(">d", 3) + signalling + struct.pack(">d", 6)
    cells = np.frombuffer(column[8:], ">f8").astype(float)
    saved = read(rds(data_frame(t=r(1, 2, 3), N=column, rain=column)), "ricker")
    passed = as_census(pd.DataFrame({"t": [1, 2, 3], "N": cells, "rain": cells}), "ricker")
    for census in (saved, passed):
        with np.errstate(invalid="raise"):
            assert np.isnan(census.table[["N", "rain"]].to_numpy() % 1).sum() == 2


def test_a_moment_is_read_by_its_own_clock(read):
    midnights = (1704034800.0 + 86400 * day for day in range(3))  # in Tokyo, from 2024-01-01
    date = r(*midnights, class_=r("POSIXct", "POSIXt"), tzone=r("Asia/Tokyo"))
    assert "2024-01-01" in read(rds(data_frame(date=date, N=r(1, 2, 3))), "ricker").reading[-1]


def test_several_objects_are_chosen_with_sheet(read, refusal):
    function = ints(0x403, 253, 254, 6, 1) + text("quit") + ints(254)
    loose = {"f": function, "n": r(3), "huge": run_of(2e9, 1)}
    assert len(read(rda(terns=SERIES, **loose), "ricker").table) == 3
    both = rda(terns=SERIES, gulls=data_frame(t=r(1, 2, 3), N=r(9, 8, -7)), **loose)
    assert "(--sheet terns): 'terns', 'gulls'." in refusal(both, "ricker")
    assert pairs_of(read(both, "ricker", sheet="Terns"))[0] == [1990, 3]
    assert "object 'gulls', row 3, column 'N'" in refusal(both, "ricker", sheet="gulls")
    assert "Did you mean 'terns'" in refusal(both, "ricker", sheet="tern")
    assert "Leave sheet out" in refusal(rds(SERIES), "ricker", sheet="terns")
    assert "no data frame" in refusal(rda(f=function), "ricker")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_the_limit_holds_for_what_is_unpacked(read, refusal, monkeypatch, module):
    packed = module.compress(b"t,N\n0,1\n1,2\n" + b"\n" * 5000)
    assert len(read(packed, "ricker").table) == 2
    assert "cannot be unpacked" in refusal(packed[:-9], "ricker")
    monkeypatch.setattr(options, "MAX_BYTES", 1000)
    assert "unpacked, is larger than" in refusal(packed, "ricker")


def test_sizes_are_refused_before_they_are_built(refusal):
    assert "rows, the limit" in refusal(rds(data_frame(N=run_of(2e9, 1))), "ricker")
    assert "cells of text" in refusal(rds(ints(16, 2**30)), "ricker")
    assert "columns, the limit" in refusal(rds(r(1, dim=r(1, 10**6))), "ricker")


@given(st.integers(14, 300), st.binary(max_size=4))
def test_a_damaged_file_is_read_or_refused_in_words(at, noise):
    whole = rda(x=data_frame(year=run_of(3, 1990), N=r(3, 4, 6), site=r("a", "a", "a")))
    with contextlib.suppress(LpafitError):
        assert len(as_census(io.BytesIO(whole[:at] + noise + whole[at + 1 :]), "ricker").table)


def test_the_published_files(real_data):
    whales = as_census(real_data / "graywhales.rda", "ricker").table
    assert (len(whales), whales["N"].count()) == (39, 24)
    lynx = as_census(real_data / "lynx_elton.rda", "ricker", columns={"N": "mackenzie_river"})
    assert lynx.table.dropna(subset="N")["time"].tolist() == list(range(1821, 1935))
    gompertz = lpafit.Model(
        parameters={"a": {"start": 1}, "c": {"start": 0.5}}, next={"N": "exp(a + c * log(N))"}
    )
    found = lpafit.fit(real_data / "redstart.rda", gompertz, noise="environmental")
    np.testing.assert_allclose(found.params, [0.99765, 0.43286], atol=5e-6)
