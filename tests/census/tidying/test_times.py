import pandas as pd
import pytest

from lpafit import LpafitError
from lpafit.census.reader import as_census
from lpafit.census.transitions import pair


def dated(times, heading="date"):
    return f"{heading};N\n" + "".join(f"{time};{n}\n" for n, time in enumerate(times))


def on_days(days):
    return dated(str(pd.Timestamp("2024-01-01") + pd.Timedelta(days=day))[:10] for day in days)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%d %b %Y"),
        *("%B %d, %Y", "%d-%b-%y", "%Y-%m-%dT09:30:00Z", "%m/%d/%Y 2:15 PM", "%a %d %b %Y"),
    ],
)
def test_spellings_of_dates(read, form):
    days = pd.date_range("2023-12-18", periods=6, freq="14D")
    census = read(dated(days.strftime(form)), "ricker")
    assert census.table["time"].tolist() == [0, 14, 28, 42, 56, 70]
    assert "days since 2023-12-18" in " ".join(census.reading) and not census.notes


def test_a_spreadsheets_serial_numbers_are_dates(read):
    assert "since 2024-01-01" in read(dated([45292, 45306]), "ricker").reading[-1]


def test_day_and_month_that_the_column_does_not_settle_ask(read, refusal):
    text = dated(["01/02/2024", "01/03/2024", "01/04/2024"])
    message = refusal(text, "ricker")
    assert "2024-02-01 or 2024-01-02" in message and "dayfirst=True (--dayfirst)" in message
    assert "months since 2024-02-01" in read(text, "ricker", dayfirst=True).reading[-1]
    assert "days since 2024-01-02" in read(text, "ricker", dayfirst=False).reading[-1]


@pytest.mark.parametrize(
    ("times", "said"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 4"),
        (["2024-02-16", "2024-02-30"], "row 3"),
        (["3 Jan 2024", "17 Jan"], "row 3"),
        (["24-01-01", "24-01-15", "24-01-29"], "start or end with its year"),
        (["2024-01-01", "2024-01-15", "soon"], "'soon' is not a date"),
    ],
)
def test_what_is_no_date(refusal, times, said):
    assert said in refusal(dated(times), "ricker")


@pytest.mark.parametrize(
    ("days", "times"),
    [
        ([0, 14, 29, 42, 54, 70], [0, 14, 28, 42, 56, 70]),
        ([1, 14, 28, 42, 70, 85], [0, 14, 28, 42, 70, 84]),
        ([0, 7, 16, 19, 28, 35], [0, 7, 14, 21, 28, 35]),
    ],
)
def test_dates_a_day_or_two_off_are_snapped_with_a_note(read, days, times):
    census = read(on_days(days), "ricker")
    assert census.table["time"].tolist() == times and "2 dates were snapped" in census.notes[0]


def test_a_date_far_off_stays_and_pairs_with_nothing(read):
    census = read(on_days([0, 14, 28, 47, 56, 70]), "ricker")
    assert census.table["time"][3] == 47 and "row 5" in census.notes[0]
    assert len(pair(census.table)) == 3


@pytest.mark.parametrize("days", [[0, 1, 2, 4], [0, 9, 30, 34, 61, 100, 117], [0, 3, 7, 10, 14]])
def test_daily_and_irregular_dates_are_not_moved(read, days):
    assert read(on_days(days), "ricker").table["time"].tolist() == days


def test_cultures_keep_their_own_weekdays(read):
    text = "rep,date,N\n" + "".join(
        f"{name},2024-01-{first + 7 * n:02},1\n"
        for name, first in (("a", 1), ("b", 4))
        for n in range(3)
    )
    census = read(text, "ricker")
    assert census.table["time"].tolist() == [0, 7, 14, 3, 10, 17] and not census.notes


@pytest.mark.parametrize(
    "times",
    [
        ["2023-01-31", "2023-02-28", "2023-03-31", "2023-05-31"],
        ["2023-12", "2024-01", "2024-02", "2024-04"],
        ["Dec 2023", "Jan 2024", "Feb 2024", "Apr 2024"],
        ["2019-05-03", "2020-05-20", "2021-04-28", "2023-05-03"],
    ],
)
def test_months_and_years_are_even_steps(read, times):
    assert read(dated(times), "ricker").table["time"].tolist() == [0, 1, 2, 4]


def test_hours_count_when_a_day_has_several_censuses(read):
    text = dated(["2024-01-01 06:00", "2024-01-01 18:00", "2024-01-02 06:00"])
    assert read(text, "ricker").table["time"].tolist() == [0, 0.5, 1]


def test_a_date_in_several_columns(read):
    table = read("Year,Month,N\n2023,Nov,1\n2023,Dec,2\n2024,Jan,3\n", "ricker").table
    assert table["time"].tolist() == [0, 1, 2]
    table = read("year,month,day,N\n2023,12,25,1\n2024,1,1,2\n", "ricker").table
    assert table["time"].tolist() == [0, 7]


def test_times_with_their_unit(read):
    assert read(dated(["Week 2", "week 10"], "time"), "ricker").table["time"].tolist() == [2, 10]


@pytest.mark.parametrize(
    "text",
    [
        "time,weeks,N\n1,0,5\n2,2,6\n4,6,7\n",
        "date,week,N\n01/01/2024,0,5\n16/01/2024,2,6\n12/02/2024,6,7\n",
        "year,week,T,time,N\n2024,0,30,9:00,5\n2024,2,29,9:30,6\n2024,6,31,8:00,7\n",
    ],
)
def test_time_columns_that_agree_are_one(read, text):
    table = read(text, "ricker").table
    assert table["time"].tolist() == [0, 2, 6]
    pd.testing.assert_frame_equal(as_census(table, "ricker").table, table)


@pytest.mark.parametrize("last", ["3,8", "5,6"])
def test_time_columns_that_disagree_ask(read, refusal, last):
    text = f"census,week,N\n0,0,4\n1,2,5\n2,4,6\n{last},7\n"
    message = refusal(text, "ricker")
    assert "row 4" in message and "row 5" in message and "--column time=week" in message
    assert read(text, "ricker", columns={"time": "census"}).table["time"].tolist()[:3] == [0, 1, 2]


def test_row_order_is_the_time_only_when_asked(read, refusal):
    assert "--column time=)" in refusal("N\n5\n6\n", "ricker")
    assert read("N\n5\n6\n", "ricker", columns={"time": None}).table["time"].tolist() == [0, 1]
    assert "before row 4" in refusal("N\n5\n\n6\n7\n", "ricker", columns={"time": None})


def test_without_times_a_missing_count_keeps_its_place(read):
    frame = as_census(pd.DataFrame({"N": [5, None, 7]}), "ricker", columns={"time": None})
    for census in (frame, read("N\n5\nNA\n7\n", "ricker", columns={"time": None})):
        assert census.table.dropna()["time"].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("heading", "times", "step"),
    [
        ("day", [0, 0.54, 1.02, 1.54, 2.02, 2.48, 3.00, 3.46, 4.00], 0.5),
        ("day", [0, 7, 15, 21, 28, 35, 42, 49, 56], 7),
        ("time", [0, 7, 15, 21, 28, 35, 42, 49, 56], 7),
        ("day", [3, 10, 19, 24, 30, 38], 7),
        ("week", [0, 1, 2.14, 3, 3.86, 5], 1),
        ("hour", [0, 24, 50, 72, 95, 120], 24),
        ("year", [1990.5, 1991.42, 1992.5, 1993.58, 1994.5], 1),
    ],
)
def test_numbers_a_little_off_are_snapped_with_a_note(read, heading, times, step):
    census = read(dated(times, heading), "ricker")
    assert census.table["time"].tolist() == [times[0] + step * n for n in range(len(times))]
    assert f"snapped to a schedule of one census every {step}" in census.notes[0]
    again = as_census(census.table, "ricker")
    assert not again.notes and again.table.equals(census.table)


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("year", [1950, 1960, 1971, 1980, 1990, 2000, 2010]),
        ("time", [0, 5, 11, 15, 21, 25]),
        ("day", [0, 9, 30, 34, 61, 100, 117]),
        ("day", [0, 1, 2, 4, 5, 8]),
        ("year", [0, 0.083, 0.167, 0.25, 0.333]),
    ],
)
def test_numbers_that_pair_already_or_keep_no_schedule_are_not_moved(read, heading, times):
    census = read(dated(times, heading), "ricker")
    assert census.table["time"].tolist() == times and not census.notes


def test_a_number_far_off_stays(read):
    census = read(dated([0, 7, 15, 21, 31, 35, 42], "day"), "ricker")
    assert census.table["time"].tolist() == [0, 7, 14, 21, 31, 35, 42]
    assert "Too far off" in census.notes[1] and "row 6" in census.notes[1]


def test_a_time_too_far_off_to_count_the_steps_is_refused(read):
    with pytest.raises(LpafitError, match="far off"):
        pair(read(dated([0, 1, 2, 1e300], "t"), "ricker").table)


def test_the_files_own_words_are_remembered(read):
    census = read("Jar,Week,N\na,0,1\na,1,2\n", "ricker")
    for found in (census, as_census(census.table, "ricker")):
        assert (found.time_name, found.culture_name) == ("Week", "Jar")
    assert read(dated(["2023-12", "2024-01"]), "ricker").time_name == "month"
