import itertools

import pandas as pd
import pytest

from lpafit.census.reader import as_census
from lpafit.common.errors import LpafitError


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file; gives the Census."""
    numbers = itertools.count()

    def read(content, model="lpa", **options):
        path = tmp_path / f"census{next(numbers)}.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return as_census(path, model, **options)

    return read


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, model="lpa", **options):
        with pytest.raises(LpafitError) as caught:
            read(content, model, **options)
        return str(caught.value)

    return refusal


@pytest.fixture
def workbook(tmp_path):
    """Write sheets, each a list of rows, as a workbook; gives its path."""

    def workbook(sheets, suffix=".xlsx"):
        path = tmp_path / f"book{suffix}"
        if suffix == ".xls":
            import xlwt

            book = xlwt.Workbook()
            for name, rows in sheets.items():
                sheet = book.add_sheet(name)
                for r, row in enumerate(rows):
                    for c, cell in enumerate(row):
                        sheet.write(r, c, cell)
            book.save(str(path))
            return path
        with pd.ExcelWriter(path, engine="odf" if suffix == ".ods" else "openpyxl") as writer:
            for name, rows in sheets.items():
                frame = pd.DataFrame([dict(enumerate(row)) for row in rows], dtype=object)
                frame.to_excel(writer, sheet_name=name, header=False, index=False)
        return path

    return workbook
