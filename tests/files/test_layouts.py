"""Headers, notes, gaps and dates in text files."""

import math
import pickle

import pytest

import ocp
from ocp.files import delimited, table

NAN = math.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return ocp.read_table(tmp_path / "data.csv", **options)

    return read


def same(values):
    return pytest.approx(values, abs=1e-9, rel=0, nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "year,price,catch\nyr,USD/t,t\n2018,600,1\n2019,650,2\n",
        "year,price\nyr,cedis\n2018,600\n2019,650\n",
        "year,price\n,$\n2018,600\n2019,650\n",
        "Country,Ghana\nyear,price ($/t)\n2018,600\n2019,650\n",
        "Prices, annual\nUpdated,2024\nyear,price\n2018,600\n2019,650\n",
        "Period,2018,2019\nyear,price\n2018,600\n2019,650\n",
        "year,price\n2018,600\n2019,650\n\nSource: FAO 2021\n",
        "year,price\n2018,600\n2019,650\nSource: FAO, 2021, p. 3\n* provisional\n",
        "year,price\n2018,600\n2019,650\nTotal,1250\n",
        "year,price\n2018,600\n#2018.5,1\n2019,650\n",
        'year,price,note\n2018,600,"first line\nsecond, in 2019"\n2019,650,\n',
        '"year" "price"\n"1" 2018 600\n"2" 2019 650\n',
        '"year" "note" "price"\n"1" 2018 "a \\"b\\" c" 600\n"2" 2019 "" 650\n',
        '"year","price"\n"7",2018,600\n"9",2019,650\n',
        '"","year","price"\n"1",2018,600\n"2",2019,650\n',
        '"year";"price"\n"1";2018;600,0\n"2";2019;650,0\n',
        "year\tprice\n1\t2018\t600\n2\t2019\t650\n",
        "year price\n1 2018 600\n2 2019 650\n",
        "# year price\n2.018e+03 6.0e+02\n2.019e+03 6.5e+02\n",
    ],
)
def test_the_table_is_found(read, text):
    data = read(text)
    assert (data["year"].tolist(), data["price"].tolist()) == ([2018, 2019], [600, 650])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('t,E,note\n0,4,"provisional\n10,0,closed\n', "row 2: a quotation mark"),
        ('t,E,note\n0,4,"provisional\n5,1,\n10,0,"closed"\n20,1,\n', "row 2: a quotation mark"),
        ('t,E,note\n0,4,"provisional\n' + "10,0,closed\n" * 20_000, "row 2: a quotation mark"),
        ("t,E\n1,351,328\n2,350,100\n", "row 2, column 3"),
        ("t E\n1 5 400\n2 6 350\n", "row 2, column 3"),
        ("t;E;version\n0;1,250;1.2\n20;1,375;1.2\n", "decimal="),
        ("t;E;area\n0;1.250;27.4\n", "decimal="),
        ('t,E,zones\n0,1.250,"3,4"\n', "decimal="),
        ("t,E\n0,1.5\n1,2024-05-01\n", "row 3, column 2.*is a date"),
        ("t,E\n0,1\n1,-\n", "row 3, column 2"),
        ("t,E\n0,1\n1\n", "row 3, column 2.*empty"),
        ("t,E\n0,1\nclosed\n2,3\n", "row 3, column 2.*empty"),
    ],
    ids=lambda value: value[:30],
)
def test_what_would_be_misread_is_located(read, text, message):
    with pytest.raises(ocp.ModelError, match=message):
        read(text)["E"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("t;E;price\n0;1,250;3,5\n", 1.25),
        ("t;E;price\n0;1.250;3,5\n", 1250),
        ("t;E\n0.5;1.250\n", 1.25),
        ('t,E,price\n0,"1,250",3.5\n', 1250),
        ("t;E;a;b\n0;1,25;1.2;1.3\n", 1.25),
    ],
)
def test_the_decimal_mark_of_a_column(read, text, value):
    assert read(text)["E"].tolist() == [value]


def test_missing_values(read):
    data = read("season,price,catch\n2018/19,NA,\n2019/20,650,#N/A\n2020/21,..,3\n")
    assert data["season"].tolist() == [2018, 2019, 2020]
    assert data["price"] == same([NAN, 650, NAN])
    assert data.with_gaps("catch") == same([NAN, NAN, 3])
    with pytest.raises(ocp.ModelError, match=r"row 2, column 3.*empty"):
        data["catch"]
    assert read("port,price\nTema,NA\nLomé,650\n")["price"] == same([NAN, 650])


@pytest.mark.parametrize(
    ("cells", "years"),
    [
        ("2020-01;2020-04;2020M07;Oct 2020;01/2021;févr. 2021", [2020, 2020.25, 2020.5, 2020.75, 2021, 2021 + 1 / 12]),
        ("2020-07-02;2 July 2020;02.07.2020;2021-07-02T12:00:00", [2020.5, 2020.5, 2020.5, 2021.5]),
        ("02/07/2020;31/12/2020", [2020.5, 2021 - 1 / 366]),
        ("07/02/2020;12/31/2020", [2020.5, 2021 - 1 / 366]),
        ("1999/00;2000-01;2020/2021", [1999, 2000, 2020]),
        ("2010-11;2011-12", [2010, 2011]),
        ("2011-10;2011-12", [2011.75, 2011 + 11 / 12]),
        ("2020Q2;NA;Q4 2020", [2020.25, NAN, 2020.75]),
    ],
)
def test_dates_become_decimal_years(read, cells, years):
    assert read("when,E\n" + "".join(f"{cell},1\n" for cell in cells.split(";")))["when"] == same(years)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("01/02/2024;01/03/2024", "row 2.*day or the month first"),
        ("13/02/2024;02/13/2024;01/02/2024", "row 4.*day or the month first"),
        ("2011-12", "season or a month"),
        ("2021-02-28;2021-02-29", "row 3.*not a date"),
        ("01/02/24", "Write dates as"),
    ],
)
def test_dates_are_not_guessed(read, cells, message):
    with pytest.raises(ocp.ModelError, match=message):
        read("when,E\n" + "".join(f"{cell},1\n" for cell in cells.split(";")))["when"]


@pytest.mark.parametrize(
    "text",
    [
        "Country,Species,2018,2019\nGhana,Sardinella,100,200\nTogo,Sardinella,10,\n",
        "Country;2019;2018;Total\nGhana;200;100;300\nTogo;;10;10\n\nSource: FAO 2021\n",
        "Country,Area,[2018],S,[2019],S\nGhana,34,100,E,200,\nTogo,34,10,,,\n",
        "Data,WDI\nUpdated,2024-01-31\nCountry,Code,2018,2019\nAruba,ABW,,\nGhana,GHA,100,200\nTogo,TGO,10,\n",
        '"","X2018","X2019"\n"Ghana",100,200\n"Togo",10,\n',
        '"2018" "2019"\n"Ghana" 100 200\n"Togo" 10 NaN\n',
        "Country,2018/19,2019/20\nGhana,100,200\nTogo,10,\n",
    ],
)
def test_years_as_columns(read, text):
    data = pickle.loads(pickle.dumps(read(text)))
    assert (data["year"].tolist(), data["ghana"].tolist()) == ([2018, 2019], [100, 200])
    assert data.with_gaps("Togo") == same([10, NAN])


def test_years_as_columns_keep_their_places_and_names(read):
    data = read("Country,Species,Y2018,Y2019\nGhana,Sardinella,100,200\nTogo,Sardinella,10,x\n")
    assert list(data) == ["year", "Ghana Sardinella", "Togo Sardinella"]
    assert data["Y2018"].tolist() == [100, 10]
    with pytest.raises(ocp.ModelError, match="row 3, column 4"):
        data["Togo"]
    with pytest.raises(ocp.ModelError, match=r"rows 2 .* and 3"):
        data["Sardinella"]


def test_what_only_looks_like_years_as_columns(read):
    assert read("name,start,end\na,2018,2019\nb,2020,2021\n")["end"].tolist() == [2019, 2021]
    assert read("year,0,1,2\n2018,5,6,7\n2019,8,9,10\n")["1"].tolist() == [6, 9]


def test_the_limits_on_cells(read, monkeypatch):
    with pytest.raises(ocp.ModelError, match="10,000,000 cells"):  # short rows are filled up to the header's width
        read(",".join(f"c{i}" for i in range(2000)) + "\n" + "1,2\n" * 5001)
    with pytest.raises(ocp.ModelError, match="20,000 columns"):
        read("t,E\n0,1\n" + "1," * 20_001)
    for module in (delimited, table):
        monkeypatch.setattr(module, "MAX_ROWS", 5)
    with pytest.raises(ocp.ModelError, match="more than 5 rows"):
        read("t,E\n" + "0,1\n" * 6)
