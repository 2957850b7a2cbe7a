import io
import sys

import numpy as np
import pytest

from lpafit import LpafitError
from lpafit.census import options
from lpafit.census.reader import as_census

CLEAN = "rep,week,L,P,A\na,0,1250,5,100\na,2,25.5,,90\nb,0,250,7,80\nb,2,0,200,70\n"
ROWS = [["a", 0, 1250, 5, 100], ["a", 2, 25.5, -1, 90], ["b", 0, 250, 7, 80], ["b", 2, 0, 200, 70]]
HEAD, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ALIGNED = (
    "rep  week     L    P    A\n"
    "a       0  1250    5  100\n"
    "a       2  25.5        90\n"
    "b       0   250    7   80\n"
    "b       2     0  200   70\n"
)
SPACED = CLEAN.replace(",,", ",NA,").replace(",", " ")


def numbered(text, separator):
    head, *rows = text.splitlines()
    return "\n".join([head, *(f'"{n}"{separator}{row}' for n, row in enumerate(rows, 1))])


ORDINARY = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", " | "),
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "thousands point": SEMICOLONS.replace("1250", "1.250"),
    "thousands space": SEMICOLONS.replace("1250", "1\u202f250"),
    "thousands apostrophe": CLEAN.replace("1250", "1'250"),
    "thousands comma": CLEAN.replace("1250", '"1,250"'),
    "quoted decimal comma": CLEAN.replace("25.5", '"25,5"'),
    "exponent": CLEAN.replace("1250", "1.25E+03"),
    "full width": CLEAN.replace("1250", "１２５０"),
    "quotes and padding": "\n".join(
        " , ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()
    ),
    "comments": '# a 5" jar, "odd; quote\n' + CLEAN.replace("b,0", "# moved, to shelf 2\nb,0"),
    "comment that names other columns": "# rep, week, A, P, L\n" + CLEAN,
    "header as a comment": "# " + CLEAN,
    "title": "Larvae, pupae and adults by week\nExported,2024-01-05\n\n" + CLEAN,
    "details above": "Week,12\nL,250\n" + CLEAN,
    "units": f"{HEAD}\n,(weeks),n,n,n\n{BODY}",
    "two header rows": f"rep,week,Counts,,\n,,L,P,A\n{BODY}",
    "header again": CLEAN.replace("b,0", f"{HEAD}\nb,0"),
    "empty rows and columns": "\n,,,\n" + "".join(f",{r},,\n\n" for r in CLEAN.splitlines()),
    "totals": CLEAN + "Total,,1525.5,212,340\nMean,1,381,70,85\n",
    "subtotals": CLEAN.replace("b,0", "a,total,1275.5,5,190\nb,0"),
    "notes below": CLEAN + "\nCounted in the morning, as always\nExported by AB,2024\n",
    "R's write.csv": '"",' + numbered(CLEAN, ","),
    "R's write.table": numbered(SPACED, " "),
    "R's write.table with commas": numbered(CLEAN, ","),
    "spaces": "Beetles, counted in 2020\n" + SPACED + "end of the data\n",
    "spaces under a comment": "# " + SPACED,
    "spaces and decimal commas": SPACED.replace(".", ","),
    "aligned with a blank": "A title\n" + ALIGNED,
    "aligned with spaces in headings": (
        "rep  week no  small larvae  pupae  live adults\n"
        "a    0        1250          5      100\n"
        "a    2        25.5          NA     90\n"
        "b    0        250           7      80\n"
        "b    2        0             200    70\n"
    ),
    "any order": "\n".join([HEAD, *BODY.splitlines()[::-1]]),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "#N/A", ".", "-", "null", "?")
    },
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(read, form):
    table = read(ORDINARY[form]).table
    assert list(table) == ["culture", "time", "L", "P", "A"]
    assert table.fillna(-1).to_numpy().tolist() == ROWS


FAULTY = {
    "negative": (CLEAN.replace("250,7", "-999,7"), ["row 4", "'L'", "negative"]),
    "infinite": (CLEAN.replace(",7,", ",Inf,"), ["row 4", "'P'", "infinite"]),
    "overflow": (CLEAN.replace(",7,", ",1e999,"), ["row 4", "'P'", "infinite"]),
    "word": (CLEAN.replace(",7,", ",ca. 7,"), ["row 4", "'P'", "'ca. 7' is not a number"]),
    "footnote": (CLEAN.replace(",7,", ",7²,"), ["row 4", "not a number"]),
    "underscore": (CLEAN.replace(",7,", ",1_0,"), ["row 4", "not a number"]),
    "percent": (CLEAN.replace(",7,", ",7%,"), ["row 4", "not a number"]),
    "error cell": (CLEAN.replace(",7,", ",#DIV/0!,"), ["row 4", "not a number"]),
    "row of words": (CLEAN.replace("250,7,80", "lost,lost,lost"), ["row 4", "not a number"]),
    "below a title": ("Title\n\n# note\n" + CLEAN.replace(",7,", ",x,"), ["row 7", "'P'"]),
    "after a broken cell": ('week,L,P,A,note\n0,1,2,3,"a\nb"\n2,x,2,3,\n', ["line 4", "'L'"]),
    "no time": (CLEAN.replace("b,0", "b,"), ["row 4", "'week'", "no time"]),
    "unquoted thousands": (CLEAN.replace("1250", "1,250"), ["row 2", "6 cells under 5"]),
    "shift into a blank column": (
        "week,L,P,A,note\n0,1,250,5,100,\n2,1,2,3,\n4,1,2,3,\n6,1,2,3,\n",
        ["row 2", "6 cells under 5"],
    ),
    "columns change places": (
        CLEAN.replace("b,0", "rep,week,A,P,L\nb,0"),
        ["row 4", "another table"],
    ),
    "a summary below": (CLEAN + "rep,n,x,y,z\na,4,1,2,3\n", ["row 6", "another table"]),
    "forgotten heading": ("week L P A\n0 9 5 1 7\n2 8 5 1 7\n", ["row 2", "5 cells under 4"]),
    "cut short": (CLEAN[:-4], ["row 5", "ends before the column 'A'"]),
    "open quote": (CLEAN.replace("a,2", '"a,2'), ["row 3", "quote"]),
    "spaces, short of a cell": (SPACED.replace("NA ", ""), ["row 3", "4 cells under 5"]),
    "two decimal marks": (SEMICOLONS.replace(";250", ";250.5"), ["row 4", "--decimal"]),
    "empty": ("", ["is empty"]),
    "blank": (" \n\n", ["is empty"]),
    "separators only": (",,,\n,,,\n", ["is empty"]),
    "binary": (bytes(range(256)) * 4, ["binary"]),
    "zeros": (bytes(500), ["binary"]),
    "header only": (HEAD, ["no rows of counts"]),
    "no header": ("0,1,2,3\n2,3,4,5\n", ["no row of headings"]),
    "one census": ("week,L,P,A\n0,1,2,3\n", ["too few transitions"]),
}


@pytest.mark.parametrize("fault", FAULTY)
def test_a_fault_is_named_with_its_place(refusal, fault):
    content, parts = FAULTY[fault]
    message = refusal(content)
    assert [part for part in ["census0.txt", *parts] if part not in message] == []


def test_unquoted_decimal_commas_are_not_taken_for_row_names(refusal):
    assert "3 cells under 2" in refusal("year,pop\n1960,12,5\n1961,13,5\n1962,15,5\n", "ricker")


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("separator", ";\t")
def test_a_number_that_reads_two_ways_asks(read, refusal, mark, separator):
    text = f"year;N\n1;1{mark}250\n2;980\n".replace(";", separator)
    message = refusal(text, "ricker")
    assert "row 2" in message and "decimal=','" in message and "--decimal ." in message
    other = {".": ",", ",": "."}[mark]
    assert read(text, "ricker", decimal=mark).table["N"].tolist() == [1.25, 980]
    assert read(text, "ricker", decimal=other).table["N"].tolist() == [1250, 980]


def test_another_column_tells_the_decimal_mark(read):
    table = read("week;L;P;A;cpa\n0;1.250;5;9;0,350\n2;980;5;9;0,350\n").table
    assert table["L"].tolist() == [1250, 980] and table["c_pa"].tolist() == [0.35, 0.35]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Köln µ", "cp1252"), ("Контрольная группа жуков", "cp1251"), ("対照区のコクヌスト", "cp932")],
)
def test_a_legacy_code_page_is_read_with_a_note(read, name, encoding):
    content = CLEAN.replace("b,", f"{name},").encode(encoding)
    guessed = read(content)
    assert sorted(guessed.table["A"]) == [70, 80, 90, 100]
    assert guessed.table["culture"].nunique() == 2 and "--encoding" in guessed.notes[0]
    told = read(content, encoding=encoding)
    assert name in set(told.table["culture"]) and not told.notes


def test_one_name_in_two_spellings_of_its_accent_is_one_culture(read):
    start = "rep,week,L,P,A\né,0,1,2,3\ne\u0301,2,1,2,3\n".encode()
    assert read(start + "é,4,1,2,3\n".encode("cp1252")).table["culture"].tolist() == ["é"] * 3


def test_what_is_left_out_or_guessed_is_noted(read):
    assert "row 6" in read(ORDINARY["totals"]).notes[0].replace("rows", "row")
    assert "write 0" in read(ORDINARY["missing as -"]).notes[0]
    commented = read(CLEAN + "#b,4,1,2,3\n")
    assert len(commented.table) == 4 and "row 6" in commented.notes[0]
    assert not read(CLEAN).notes


def test_names_that_look_like_something_else_are_names(read):
    for first, second in [("#1", "#2"), ("NA", "SE"), ("1.1", "1.10"), ("01", "1")]:
        table = read(CLEAN.replace("a,", f"{first},").replace("b,", f"{second},")).table
        assert len(table) == 4 and set(table["culture"]) == {first, second}


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    for source in ("-", io.StringIO(CLEAN), io.BytesIO(CLEAN.encode())):
        assert as_census(source, "lpa").table.fillna(-1).to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("limit", "value", "said"),
    [
        ("MAX_BYTES", 50, "MB"),
        ("MAX_ROWS", 3, "3 rows"),
        ("MAX_COLUMNS", 4, "4 columns"),
        ("MAX_CELLS", 20, "20 cells"),
    ],
)
def test_limits(refusal, monkeypatch, limit, value, said):
    monkeypatch.setattr(options, limit, value)
    assert f"{said}, the limit" in refusal(CLEAN)


def test_a_long_file_is_read_whole(read):
    counts = np.random.default_rng(1).gamma(2, 50, 9_000)
    rows = (f"{n // 90},{n % 90},{count!r}" for n, count in enumerate(counts.tolist()))
    assert np.array_equal(read("\n".join(["rep,t,N", *rows]), "ricker").table["N"], counts)


@pytest.mark.parametrize(
    ("source", "options", "said"),
    [
        ("exampel", {}, "Did you mean 'example'"),
        (".", {}, "is a folder"),
        ([1, 2], {}, "not a list"),
        ("example", {"sheet": "a"}, "not a workbook"),
        ("example", {"encoding": "hex"}, "Unknown encoding"),
        ("example", {"decimal": ";"}, "Unknown decimal mark"),
        ("example", {"dayfirst": "no"}, "dayfirst must be"),
        ("example", {"duplicates": "mean"}, "before-after"),
        ("example", {"columns": ["L"]}, "columns must map"),
    ],
)
def test_bad_arguments(source, options, said):
    with pytest.raises(LpafitError, match=said):
        as_census(source, "lpa", **options)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_too_many_cells_are_refused_before_any_is_read(read, refusal, monkeypatch, separator):
    monkeypatch.setattr("lpafit.census.options.MAX_CELLS", 100)
    lines = ["t,N,note", *(f'{n},5,"a,b"' for n in range(40))]
    text = "\n".join([*lines[:30], *[",,"] * 50, ""]).replace(",", separator)
    assert len(read(text, "ricker").table) == 29
    monkeypatch.delattr("lpafit.census.files.delimited.gather")
    assert "100 cells, the limit" in refusal("\n".join(lines).replace(",", separator), "ricker")


def test_odd_names_of_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~x.csv").write_text("t,N\n0,1\n1,2\n")
    assert len(as_census("~x.csv", "ricker").table) == 2
    for name in ("~y.csv", "x" * 300, "a\0b"):
        with pytest.raises(LpafitError, match=r"no file|Cannot read"):
            as_census(name, "ricker")
