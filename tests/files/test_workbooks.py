import zipfile
from datetime import date

import openpyxl
import pytest

import ocp
from ocp.files import workbooks
from ocp.scanning.scenarios import scenarios_from


@pytest.fixture
def saved(tmp_path):
    def saved(edit=lambda sheet: None, **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            edit(sheet)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return saved


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))


def test_numbers_dates_and_text(saved):
    def edit(sheet):
        sheet["B5"].number_format = "0.0%"
        sheet["A5"].number_format = "mmm-yy"

    rows = [["Effort"], [], ["date", "E", "typed"], [date(2020, 7, 2), 1.234, "1.234"], [date(2020, 10, 1), 0.07, "2"]]
    path = saved(edit, Notes=[["Read me"]], Plan=rows)
    for decimal in (None, ","):
        data = ocp.read_table(path, decimal=decimal)
        assert (data["date"].tolist(), data["E"].tolist()) == ([2020.5, 2020.75], [1.234, 0.07])
    with pytest.raises(ocp.ModelError, match=r"sheet 'Plan', row 4, column 3.*could be 1.234 or 1234"):
        ocp.read_table(path)["typed"]


def test_the_sheet_is_not_guessed(saved, tmp_path):
    path = saved(Low=[["t", "E"], [0, 1]], High=[["t", "E"], [0, 2]])
    assert ocp.read_table(path, sheet="high")["E"].tolist() == [2]
    with pytest.raises(ocp.ModelError, match=r"'Low', 'High'.*sheet="):
        ocp.read_table(path)
    with pytest.raises(ocp.ModelError, match="Did you mean 'High'"):
        ocp.read_table(path, sheet="Hihg")
    (tmp_path / "a.csv").write_text("t,E\n0,1\n")
    with pytest.raises(ocp.ModelError, match="no sheet"):
        ocp.read_table(tmp_path / "a.csv", sheet="Low")


def test_formulas_and_merged_cells_do_not_pass_for_empty(saved):
    path = saved(lambda sheet: sheet.merge_cells("C2:C3"), A=[["name", "r", "c"], ["a", 1, 5], ["b", "=B2*2"]])
    with pytest.raises(ocp.ModelError, match=r"row 3, column 2.*no saved value"):
        scenarios_from(path, ["r", "c"])
    with zipfile.ZipFile(path) as archive:
        formula = archive.read("xl/worksheets/sheet2.xml").split(b"</f>")[1].split(b"</c>")[0]
    rewrite(path, b"</f>" + formula, b"</f><v>2</v>")
    assert scenarios_from(path, ["r", "c"])[0] == [{"r": 1, "c": 5}, {"r": 2, "c": 5}]


def test_a_wrong_statement_of_size_loses_no_rows(saved):
    path = saved(A=[["t", "E"], [0, 1], [1, 2]])
    rewrite(path, b'ref="A1:B3"', b'ref="A1:A1"')
    assert ocp.read_table(path)["E"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("filler", "count", "message"),
    [(b" ", workbooks.MAX_UNPACKED, "100 MB when unpacked"), (b"<c/>", workbooks.MAX_ELEMENTS, "1,000,000 cells")],
)
def test_a_small_file_that_unpacks_to_a_huge_one(saved, filler, count, message):
    path = saved(A=[["t", "E"], [0, 1]])
    rewrite(path, b'<row r="2">', b'<row r="2">' + filler * count)
    with pytest.raises(ocp.ModelError, match=message):
        ocp.read_table(path)
