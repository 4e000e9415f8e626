import pytest

import ocp
from ocp.files import reading

CLEAN = "t,E\n0,351328.5\n2.5,0\n20,1200.25\n"
FORMS = {
    "byte-order mark": b"\xef\xbb\xbf" + CLEAN.encode(),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page and title": ("Pêche à la sardinelle, 2025\r\n\r\n" + CLEAN).encode("cp1252"),
    "decimal commas": b"t;E\n0;351.328,5\n2,5;0\n20;1 200,25\n",
    "quoted thousands": b't,E\n0,"351,328.5"\n2.5,0\n20,"1,200.25"\n',
    "case, spaces and units": b" T (yr) , e [trips/yr] \n 0 , 351328.5\n,\n2.5,0\n\n20 ,1200.25,,\n",
    "units row and remarks": b"t,E,note\n(yr),(trips)\n0,351328.5,start\n2.5,0\n# closed\n20,1200.25,end\n",
    "declared separator": b"sep=;\nt;E\n0;351328.5\n2.5;0\n20;1200.25",
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "aligned by spaces": b"t     E\n0     351328.5\n2.5   0\n20    1200.25\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_bytes(content)
        return ocp.read_table(tmp_path / "data.csv", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(read, form):
    table = read(FORMS[form])
    assert (table["t"].tolist(), table["E"].tolist()) == ([0, 2.5, 20], [351328.5, 0, 1200.25])


def test_expected_names_settle_the_code_page(read):
    assert read("t,δ\n0,1\n".encode("cp1253"), expected=["δ"])["δ"].tolist() == [1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"t,E\n0,1\n\n1,abc\n", r"row 4, column 2 \('E'\): 'abc' is not a number"),
        (b"t,E\n0,1\n1,\n", r"row 3, column 2.*empty"),
        (b"t,E\n0,1\n1,nan\n", "row 3, column 2"),
        (b"t;E\n0;351.328\n", r"row 2, column 2.*could be 351.328 or 351328"),
        (b't,E\n0,"351,328"\n', "could be 351328 or 351.328"),
        (b"t;E\n0,5;1,5\n1;2.25\n", "row 3, column 2.*decimal mark"),
        (b"t,E\n0,1\n1,351,328\n", "row 3, column 3"),
        (b"E,t\n#DIV/0!,0\n1,1\n", "row 2, column 1"),
        (b"t,E,E\n0,1,2\n", "columns 2 and 3"),
        (b"t,Eff\n0,1\n", "Unknown column 'E'"),
        (b"0,1\n1,2\n", "row of column names"),
        (b"", "row of column names"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_broken_or_ambiguous_is_located(read, content, message):
    with pytest.raises(ocp.ModelError, match=message):
        read(content)["E"]


def test_the_decimal_mark_can_be_given(read):
    assert read(b"t;E\n0;351.328\n", decimal=",")["E"].tolist() == [351328]


def test_the_size_limit(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(reading.MAX_BYTES + 10**6)
    with pytest.raises(ocp.ModelError, match="limit is 50 MB"):
        ocp.read_table(tmp_path / "big.csv")
