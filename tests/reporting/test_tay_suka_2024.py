import pytest

STUDY = "tay-suka-2024"


def column(rows, name):
    return [float(row[name]) for row in rows]


def verdicts(rows):
    return [row["Verdict"] for row in rows]


def test_revenues(tables):
    right = [637842153.64, 251005242.09, 885691373.02, 758069211.21, 319219669.61]
    assert column(tables["revenues"], "Ours") == pytest.approx(right, rel=1e-8)
    assert column(tables["revenues"], "Ours by the sweep") == pytest.approx(right, rel=1e-6)
    assert verdicts(tables["revenues"]) == ["differs"] * 5


def test_swapped_prices_give_the_printed_revenues(tables):
    rows = tables["swapped-prices"]
    assert column(rows, "Ours") == pytest.approx(column(rows, "Printed"), rel=5e-5)
    assert verdicts(rows) == ["agrees"] * 4 + ["close"]


def test_equilibria_and_thresholds(tables):
    right = [1e6 * (1 - 0.9 / 1.42), 444117.65, 16035.60]
    assert column(tables["equilibria"], "Ours") == pytest.approx(right, abs=0.01)
    assert verdicts(tables["equilibria"]) == ["agrees"] * 3
    assert column(tables["thresholds"], "E [trips/yr]") == pytest.approx([175557.99, 788888.89], abs=0.01)


def test_stocks_and_catches(tables):
    rows = {row["Quantity"]: row for row in tables["stocks"]}
    assert float(rows["Catch of tuna"]["Ours"]) == pytest.approx(0.15 * 16035.60, abs=0.01)
    assert column(rows.values(), "Ours by the sweep") == pytest.approx(column(rows.values(), "Ours"), rel=1e-4)
    assert {name for name, row in rows.items() if row["Verdict"] != "agrees"} == {
        "Sardinella, E_max = 50,000",
        "Tuna, E_max = 50,000",
        "Sardinella, n = 6.8e-7",
        "Peak of sardinella, m = 1.9e-5",
        "Catch of tuna",
    }


def test_each_function_holds_within_its_theorem_only(tables):
    assert [row["Result"] for row in tables["global-stability"]] == ["holds", "fails"] * 2 + ["holds"] * 2


def test_bionomic_point(tables):
    linear, *quadratic = tables["bionomic"]
    point = [float(linear[name]) for name in ("x [t]", "y [t]", "E [trips/yr]")]
    assert point == pytest.approx([173825.42, 29038.08, 38733.76], abs=0.01)
    assert max(column(quadratic, "y [t]")) < 0


def test_a_floor_saves_the_tuna_at_a_cost(tables):
    rows = tables["tuna-floor"]
    revenues = column(rows, "Revenue [$]")
    assert revenues[0] == pytest.approx(1.63527e9, abs=5e3)
    assert revenues == sorted(set(revenues), reverse=True)
    assert float(rows[0]["x [t]"]) == pytest.approx(589180, abs=1)
    assert column(rows, "y [t]") == pytest.approx([0, 1000, 2500, 5000], abs=0.01)


def test_the_singular_arc(tables):
    rows = tables["legendre-clebsch"]
    assert min(column(rows, "α")) > 0
    assert column(rows, "E, solved [trips/yr]") == pytest.approx(
        column(rows, "E, derived formula [trips/yr]"), rel=1e-4
    )
