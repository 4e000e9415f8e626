"""The reproduction's own tables against values from root finding and fine collocation on two meshes."""

import pytest

from tests.reporting.conftest import row

STUDY = "ibrahim-2020"


@pytest.mark.parametrize(
    ("table", "quantity", "right"),
    [
        ("open-access-cap", "Figure 4: revenue from 550,000 t [$]", 707603693.7),
        ("open-access-cap", "Figure 4: revenue from 750,000 t [$]", 753189544.1),
        ("lower-caps", "Figure 6: revenue, MEY cap [$]", 703734206.2),
        ("lower-caps", "Figure 6: revenue, MSY cap [$]", 707119655.0),
        ("lower-caps", "Figure 7: revenue from 90,000 t [$]", 536303160),
        ("lower-caps", "Figure 7: revenue from 110,000 t [$]", 549961767),
        ("depensation", "Figure 12: revenue from 200,000 t [$]", 1065020613),
        ("depensation", "Figure 12: revenue from 500,000 t [$]", 1165109343),
        ("depensation", "Figure 13: revenue with the cap doubled [$]", 1065020613),
        ("threshold", "Figure 15: revenue, MSY cap [$]", 0),
        ("threshold", "Figure 15: revenue, no fishing [$]", 0),
        ("threshold", "Figure 16: revenue from 110,000 t [$]", 800855668),
    ],
)
def test_revenues_by_both_methods(tables, table, quantity, right):
    found = row(tables[table], quantity)
    assert float(found["Ours"]) == pytest.approx(right, rel=1e-8)
    assert float(found["Ours by the sweep"]) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "quantity", "right"),
    [
        ("table-2", "MEY: effort [trips/yr]", 295383.79),
        ("table-2", "MEY: rent [$/yr]", 113921495),
        ("table-2", "MSY: rent [$/yr]", 104135996),
        ("table-2", "Open access: effort [trips/yr]", 631344.38),
        ("open-access-cap", "Figure 4: plateau of effort [trips/yr]", 318244.156),
        ("open-access-cap", "Figure 4: final stock [t]", 431146.6),
        ("saddle-node", "MSY effort [trips/yr]", 1454477.18),
        ("saddle-node", "Stable stock at MSY effort [t]", 684646.40),
        ("saddle-node", "Saddle-node effort [trips/yr]", 1597500),
        ("saddle-node", "Saddle-node stock [t]", 550000),
        ("depensation", "Figure 12: plateau of effort [trips/yr]", 561084.159),
    ],
)
def test_other_numbers(tables, table, quantity, right):
    assert float(row(tables[table], quantity)["Ours"]) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "right"),
    [
        ("compensation", (550000, 744117407, 596591.916, 318244.156, 245.145044)),
        ("depensation", (200000, 1404519894, 912459.178, 561084.159, 14.052699)),
    ],
)
def test_infinite_horizon(tables, model, right):
    _, *values = row(tables["steady-states"], model).values()
    assert [float(value) for value in values] == pytest.approx(right, rel=1e-8, abs=1e-6)


def test_only_the_wrong_numbers_differ(tables):
    assert {r["Quantity"] for rows in tables.values() for r in rows if r.get("Verdict") == "differs"} == {
        "MEY: rent [$/yr]",
        "Figure 4: plateau of effort [trips/yr]",
        "Figure 7: higher start against lower [%]",
        "Figure 11: shadow price at the opening [$/t]",
        "MSY effort above that of compensation [%]",
    }
    # Wrong too, but by less than a sweep's stopping rule can account for.
    assert row(tables["depensation"], "Figure 12: plateau of effort [trips/yr]")["Verdict"] == "close"
