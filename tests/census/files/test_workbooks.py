import datetime
import struct
import zipfile

import numpy as np
import openpyxl
import pytest

import lpafit
from lpafit import LpafitError
from lpafit.census import options
from lpafit.census.reader import as_census

CENSUS = [["Rep", "Week", "L", "P", "A"], [1, 0, 250, 5, 100], [1, 2, 1.234, 200, 90]]
ROWS = [["1", 0, 250, 5, 100], ["1", 2, 1.234, 200, 90]]
PROSE = [["Larvae, pupae and adults"], ["Week", "when we counted"], ["Started", 2020]]


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_the_one_sheet_with_a_census_is_read(workbook, suffix):
    placed = [["Title"], [], *([None, *row] for row in CENSUS)]
    climate = [["Week", "Temperature"], [0, 30], [2, 31]]
    census = as_census(workbook({"About": PROSE, "Counts": placed, "Log": climate}, suffix), "lpa")
    assert census.table.to_numpy().tolist() == ROWS and "'Counts'" in " ".join(census.reading)


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_an_error_gives_the_sheets_own_row(workbook, suffix):
    path = workbook({"Counts": [[], [], *CENSUS, [], [1, 4, "many", 1, 1]]}, suffix)
    with pytest.raises(LpafitError, match="sheet 'Counts', row 7, column 'L'"):
        as_census(path, "lpa")


def test_several_sheets_are_listed(workbook):
    path = workbook({"About": PROSE, "Run 1": CENSUS, "Run 2": [*CENSUS, [1, 4, 1, 1, 1]]})
    with pytest.raises(LpafitError, match=r'--sheet "Run 1".*Run 2') as caught:
        as_census(path, "lpa")
    assert "About" not in str(caught.value)
    assert len(as_census(path, "lpa", sheet="run 2").table) == 3
    with pytest.raises(LpafitError, match="no sheet 'Run 3'"):
        as_census(path, "lpa", sheet="Run 3")


def test_dates_merged_cells_and_failed_formulas(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["Date", "L", "P", "A", "cpa"])
    sheet.append([datetime.datetime(2024, 1, 2), 1, 2, 3, 0.35])
    sheet.append([datetime.date(2024, 1, 16), "#DIV/0!", "=C2", "4"])
    sheet.merge_cells("E2:E3")
    book.save(tmp_path / "book.xlsx")
    census = as_census(tmp_path / "book.xlsx", "lpa")
    last = census.table[["time", "L", "P", "A", "c_pa"]].fillna(-1).iloc[1]
    assert last.tolist() == [14, -1, -1, 4, 0.35] and "2 cells with an error" in census.notes[0]


def test_a_damaged_workbook(workbook):
    path = workbook({"Counts": CENSUS})
    content = path.read_bytes()
    for damaged in (content[: len(content) // 2], b"\xd0\xcf\x11\xe0" + bytes(600)):
        path.write_bytes(damaged)
        with pytest.raises(LpafitError, match="cannot be read as a workbook"):
            as_census(path, "lpa")


def test_a_workbook_too_large_is_refused_before_it_is_read(workbook, monkeypatch):
    path = workbook({"Counts": CENSUS})
    book = openpyxl.load_workbook(path)
    book.active["BXX1000000"] = 1
    book.save(path)
    with pytest.raises(LpafitError, match="cells, the limit"):
        as_census(path, "lpa")
    monkeypatch.setattr(options, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(LpafitError, match="unpacks to more than"):
        as_census(path, "lpa")


def rewritten(path, part, old, new):
    """Change the last `old` in a part of a workbook, as no library would write it."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    before, found, after = parts[part].rpartition(old.encode())
    assert found
    parts[part] = before + new.encode() + after
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


FAR = {
    ".xlsx": (
        "xl/worksheets/sheet2.xml",
        "</sheetData>",
        '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>',
    ),
    ".ods": (
        "content.xml",
        "</table:table>",
        '<table:table-row table:number-rows-repeated="1000000"><table:table-cell/>'
        '</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="16000"'
        '/><table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
        "</table:table>",
    ),
}


@pytest.mark.parametrize("suffix", FAR)
def test_a_far_cell_refuses_its_own_sheet_only(workbook, suffix):
    path = rewritten(workbook({"Counts": CENSUS, "Scrap": PROSE}, suffix), *FAR[suffix])
    with pytest.raises(LpafitError, match=r"sheet 'Scrap' has more than.*--sheet Counts"):
        as_census(path, "lpa")
    with pytest.raises(LpafitError, match="sheet 'Scrap' has more than"):
        as_census(path, "lpa", sheet="Scrap")
    assert as_census(path, "lpa", sheet="counts").table.to_numpy().tolist() == ROWS


def test_the_blank_rows_that_end_an_ods_do_not_count(workbook):
    part, old, far = FAR[".ods"]
    blank = far.replace('office:value-type="float" office:value="1"', "")
    path = rewritten(workbook({"Counts": CENSUS}, ".ods"), part, old, blank)
    assert as_census(path, "lpa").table.to_numpy().tolist() == ROWS


def test_a_far_cell_in_an_xls(workbook):
    path = workbook({"Counts": [*CENSUS, [], [0.123456789]]}, ".xls")
    near, far = (struct.pack("<HHHH", 0x203, 14, *place) for place in ((4, 0), (65000, 65000)))
    assert near in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(near, far))
    with pytest.raises(LpafitError, match="cannot be read as a workbook"):
        as_census(path, "lpa")


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#FIELD!", "#GETTING_DATA"])
def test_every_error_of_a_formula_is_noted_on_its_own_sheet(workbook, error):
    path = workbook({"Good": CENSUS, "Bad": [*CENSUS, [1, 4, 1, "#REF!", 1]]})
    rewritten(path, "xl/worksheets/sheet2.xml", "#REF!", error)
    census = as_census(path, "lpa", sheet="Bad")
    assert census.table["P"].count() == 2 and "1 cell with an error" in census.notes[0]
    assert not as_census(path, "lpa", sheet="Good").notes


@pytest.mark.parametrize(
    ("cell", "noted"),
    [
        ('<c r="C4"><f t="shared" si="0"/></c>', True),
        ('<c r="C4"><f t="shared" si="0" /><v></v></c>', True),
        ('<c r="C4" t="str"><f>C3</f></c>', True),
        ('<c r="C4" t="str"><f>IF(C3,"",1)</f><v></v></c>', False),
    ],
)
def test_a_formula_is_noted_if_it_was_never_computed_and_not_if_it_gave_a_blank(
    workbook, cell, noted
):
    row = f'<row r="4"><c r="A4"><v>1</v></c><c r="B4"><v>4</v></c>{cell}</row></sheetData>'
    path = rewritten(workbook({"Counts": CENSUS}), "xl/worksheets/sheet1.xml", "</sheetData>", row)
    census = as_census(path, "lpa")
    assert census.table["L"].isna().tolist() == [False, False, True]
    assert any("never computed" in note for note in census.notes) == noted


@pytest.mark.parametrize(("shown", "noted"), [("", True), ("<text:p/>", False)])
def test_the_same_holds_for_a_formula_in_an_ods(workbook, shown, noted):
    cells = "".join(
        f'<table:table-cell office:value-type="float" office:value="{n}"/>' for n in (1, 4, 7, 7)
    )
    cells += f'<table:table-cell table:formula="of:=[.E3]">{shown}</table:table-cell>'
    row = f"<table:table-row>{cells}</table:table-row></table:table>"
    path = rewritten(workbook({"Counts": CENSUS}, ".ods"), "content.xml", "</table:table>", row)
    census = as_census(path, "lpa")
    assert census.table["A"].isna().tolist() == [False, False, True]
    assert any("never computed" in note for note in census.notes) == noted


def test_a_workbook_in_the_layout_of_the_experimenters_archive_fits(workbook):
    """Replicate numbers repeat across treatments, and in one sheet a week is listed twice."""
    tidy = lpafit.datasets.load("example").drop(columns="DA")
    treatment = tidy["c_pa"].fillna(-1).rank(method="dense").astype(int)
    replicate = tidy["culture"].astype(int).groupby(treatment).rank(method="dense")
    headings = ["Strain", "Treatment", "Replicate", "mua", "cpa", "Week", "Habitat"]
    headings += ["L-stage", "P-stage", "A-stage"]
    columns = [["RR"] * len(tidy), treatment, replicate, tidy["mu_a"], tidy["c_pa"], tidy["time"]]
    columns += [np.ones(len(tidy)), tidy["L"], tidy["P"], tidy["A"]]
    rows = [list(row) for row in zip(*columns, strict=True)]
    twice = [row for row in rows for _ in range(1 + (row[5] == 12))]
    path = workbook({"Hunt": [headings, *rows], "Restocked": [headings, *twice]})
    expected = lpafit.fit(tidy)
    with pytest.raises(LpafitError, match="listed twice"):
        as_census(path, "lpa", sheet="Restocked")
    for sheet in ("Hunt", "Restocked"):
        census = as_census(path, "lpa", sheet=sheet, duplicates="before-after")
        found = lpafit.fit(census)
        assert census.table["culture"].nunique() == 24 and found.nobs == 960
        np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
