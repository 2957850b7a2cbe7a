import datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from lpafit import LpafitError
from lpafit.census.reader import as_census

CELLS = {
    "site": ["a", "a", "b", "b"],
    "date": [datetime.date(2024, 1, day) for day in (1, 8, 1, 8)],
    "N": [5, None, 7, 8],
    "rain": [0.5, 1.5, None, 2.5],
}
KINDS = {
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "batch": pa.record_batch,
    "pandas on arrow": lambda cells: pa.table(cells).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_table_is_the_census_that_pandas_gives(kind):
    found, expected = (
        as_census(make(CELLS), "ricker").table[["culture", "time", "N", "rain"]]
        for make in (KINDS[kind], pd.DataFrame)
    )
    pd.testing.assert_frame_equal(found.astype({"rain": float}), expected)


@pytest.mark.parametrize("cell", [[1, 2], {"x": 1}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_nested_column_is_refused_unless_it_is_ignored(kind, cell):
    table = KINDS[kind](CELLS | {"tags": [cell] * 4})
    with pytest.raises(LpafitError, match=r"'tags' holds a list.*columns=\{'tags': None\}"):
        as_census(table, "ricker")
    assert len(as_census(table, "ricker", columns={"tags": None}).table) == 4


def test_polars_own_types():
    table = pl.DataFrame(CELLS).with_columns(
        pl.col("site").cast(pl.Categorical),
        pl.col("N").cast(pl.Decimal(9, 2)),
        pl.col("date").cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
    )
    census = as_census(table, "ricker")
    assert census.table["N"].fillna(-1).tolist() == [5, -1, 7, 8]
    assert "since 2024-01-01" in census.reading[-1]
    with pytest.raises(LpafitError, match="collect"):
        as_census(table.lazy(), "ricker")
