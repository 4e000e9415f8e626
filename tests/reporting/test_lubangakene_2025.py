import pytest

STUDY = "lubangakene-2025"

UNFISHED = [32.36551, 7.02524, 13.08690]
METHODS = ("Ours", "Ours by the sweep")


def column(rows, name):
    return [float(row[name]) for row in rows]


def emptied(rows):
    return [{cell.split()[0] for cell in row["Stocks emptied [month]"].split(", ")} - {"none"} for row in rows]


@pytest.mark.parametrize(
    ("name", "verdicts"),
    [("estimates", ["agrees"] * 5), ("table-3-2", ["agrees"] * 6), ("table-4-2", ["differs"] * 6)],
)
def test_verdicts(tables, name, verdicts):
    assert [row["Verdict"] for row in tables[name]] == verdicts


@pytest.mark.parametrize("method", METHODS)
def test_the_optimum_by_yield(tables, method):
    right = [1.5875, 0.357143, 1.785714, 31.161192, 5.171322, 8.875013]
    assert column(tables["table-3-2"], method) == pytest.approx(right, abs=1e-6)
    assert column(tables["yield-optimum"], method) == pytest.approx([6562728035.714, 0, 0, 0], abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_the_optimum_by_effort(tables, method):
    assert column(tables["table-4-2"], method)[3:] == pytest.approx([31.71836, 6.92716, 12.82895], rel=1e-5)
    assert column(tables["effort-optimum"], method)[0] == pytest.approx(28807252.6, rel=1e-8)


def test_when_each_species_is_fished(tables):
    rows = tables["effort-arcs"]
    assert [row["Rate"] for row in rows] == ["h1", "h2", "h2", "h3"]
    assert column(rows, "From") == pytest.approx([7.911, 0, 19.357, 8.128], abs=1e-3)
    assert column(rows, "To") == pytest.approx([46, 1.071, 46, 46], abs=1e-3)


def test_table_4_2_is_half_of_a_two_cycle(tables):
    rows = tables["two-cycle"]
    assert column(rows, "Iteration 100") == pytest.approx([0.10356, 0.13200, 0.41879, *UNFISHED], abs=1e-5)
    assert column(rows, "Iteration 99")[:3] == [0, 0, 0]
    assert column(rows, "Unfished")[3:] == pytest.approx(UNFISHED, abs=1e-5)


def test_the_printed_rates_make_losses(tables):
    assert column(tables["runs-4-3"], "J [USh]")[1] == pytest.approx(-3.21e10, abs=0.005e10)
    rows = tables["runs-4-3"] + tables["runs-4-4"]
    assert max(column(rows, "J [USh]")) < 0 < min(column(tables["effort-low-starts"], "J, optimum [USh]"))
    assert not any(emptied(rows))


def test_multiples_of_the_optimum_earn_less(tables):
    for name in ("runs-3-3", "effort-scaled-optimum"):
        less, best, more = column(tables[name], "J [USh]")
        assert best > max(less, more)


def test_constant_catches_empty_stocks(tables):
    assert emptied(tables["runs-3-3"]) == [set(), set(), {"N3"}]
    assert emptied(tables["runs-3-4"]) == [{"N2", "N3"}, {"N3"}, set(), set(), {"N3"}, {"N1", "N2", "N3"}]


def test_the_optimum_from_low_stocks_takes_less_at_first(tables):
    rows = tables["yield-low-starts"]
    assert [row["Start [t]"] for row in rows] == ["(3, 3, 3)", "(5, 5, 5)", "(25, 25, 3)", "(3, 3, 25)"]
    assert float(rows[0]["J, optimum"]) == pytest.approx(6.5151e9, abs=0.00005e9)
    for row in rows:
        assert float(row["J, constant catches"]) < float(row["J, optimum"]) < 6562728035.714
        assert sum(float(row[f"h{i}(0)"]) for i in (1, 2, 3)) < 1.5875 + 0.357143 + 1.785714
