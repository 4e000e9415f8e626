"""The reproduction's own tables against values from closed-form flows, quadrature and root finding."""

import pytest

from tests.reporting.conftest import row

STUDY = "ibrahim-2019"


@pytest.mark.parametrize(
    ("table", "quantity", "right"),
    [
        ("long-run", "Figure 5: revenue from 600,000 t [$]", 916891606.984),
        ("long-run", "Figure 5: revenue from 800,000 t [$]", 982672151.944),
        ("long-run", "Figure 6: revenue at OSY effort [$]", 967783590.913),
        ("long-run", "Figure 6: revenue at MEY effort [$]", 956458422.781),
        ("short-run", "Revenue [$]", 47459280.4568),
    ],
)
def test_revenues_by_both_methods(tables, table, quantity, right):
    found = row(tables[table], quantity)
    assert float(found["Ours"]) == pytest.approx(right, rel=1e-8)
    assert float(found["Ours by the sweep"]) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "quantity", "right"),
    [
        ("table-3", "δ = 0.15: stock [t]", 554654.262627),
        ("table-3", "δ = 0.15: effort [trips/yr]", 351328.303928),
        ("bifurcation", "Transcritical effort [trips/yr]", 788888.89),
        ("short-run", "Opening [yr]", 0.565165055),
        ("short-run", "Shadow price at the start [$/t]", 392.583171),
        ("short-run", "Final stock [t]", 290924.44),
    ],
)
def test_other_numbers(tables, table, quantity, right):
    assert float(row(tables[table], quantity)["Ours"]) == pytest.approx(right, rel=1e-6)


def test_only_the_wrong_numbers_differ(tables):
    wrong = {(name, r["Quantity"]) for name, rows in tables.items() for r in rows if r.get("Verdict") == "differs"}
    assert wrong == {("short-run", "Revenue [$]")}


@pytest.mark.parametrize(
    ("cap", "right", "arcs"),
    [
        ("394444", 973441627.352, "upper to 1.716, singular to 17.462, upper to 20.000"),
        ("646450", 982138998.593, "upper to 0.462, singular to 18.951, upper to 20.000"),
    ],
)
def test_the_failed_runs_have_singular_optima(tables, cap, right, arcs):
    found = row(tables["singular"], cap)
    assert float(found["Collocation"]) == pytest.approx(right, rel=1e-8)
    assert float(found["Safeguarded sweep"]) == pytest.approx(right, rel=1e-6)
    assert float(found["Classic, last iterate"]) < right
    assert (found["Classic converged"], found["Optimal effort"]) == ("no", arcs)


def test_the_classic_sweep_fails_where_the_papers_did_and_only_on_singular_arcs(tables):
    for found in tables["horizons"]:
        assert found["Classic converged"] == found["Paper's sweep converged"]
        assert (found["Classic converged"] == "no") == ("singular" in found["Optimal effort"])


def test_closed_seasons(tables):
    free, best, halves, never = (float(found["Revenue [$]"]) for found in tables["closed-seasons"])
    assert free > best > halves > 0 > never
    assert (best, halves) == pytest.approx((590136059.78, 519352221.59), rel=1e-8)
    assert float(row(tables["closed-seasons"], "Mid-year openings")["Loss [$]"]) == pytest.approx(free - halves)
    right = [0.946649, 0.538223, 0.561061, 0.556067, 0.557197, 0.556656, 0.558371, 0.549363, 0.597059, 0.203045]
    assert [float(found["Opens [yr]"]) for found in tables["openings"]] == pytest.approx(right, abs=1e-6)
