from itertools import pairwise

import pytest

from tests.known import HYBRID, TIMETABLES, check_against

STUDY = "gokgoz-cifdaloz-2025"


def column(rows, name):
    return [float(row[name]) for row in rows]


def test_nothing_is_claimed_as_reproduced(tables):
    verdicts = [row["Verdict"] for rows in tables.values() for row in rows if "Verdict" in row]
    assert verdicts == ["not comparable"] * 13
    assert column(tables["optimal-stock"], "Ours") == pytest.approx([72.549], abs=5e-4)


@pytest.mark.parametrize(
    "row", [row for row in HYBRID if row.name == "pulse-harvest"] + TIMETABLES, ids=lambda row: row.id
)
def test_known_optima(row, tables, solved):
    check_against(solved(row.name, **row.settings), row)


def test_an_optimum_with_an_unused_pulse_is_reported_as_such(tables, solved):
    assert solved("pulse-harvest", m=4, x0=90).other_optima[0].objective == pytest.approx(379.8086, abs=5e-5)


def test_free_pulses(tables):
    rows = tables["pulse-harvest"]
    right = [223.01323350, 255.58331082, 256.59039508, 254.59039508]
    right += [277.28135356, 363.32175418, 381.80858232, 381.83416242]
    assert column(rows, "Revenue") == pytest.approx(right, rel=1e-8)
    assert column(rows, "By the sweep") == pytest.approx(right, rel=1e-6)
    assert (rows[2]["Times τ [yr]"], rows[2]["Shares ψ"]) == ("1.8172, 3.3175, 5.0000", "0.2645, 0.2645, 0.3977")


@pytest.mark.parametrize(
    ("name", "right", "bound"),
    [
        ("table-3-1", [262.355309, 262.588669, 262.588669], 262.590396),
        ("table-3-2", [379.672489, 387.080564, 388.536643], 389.834163),
    ],
)
def test_timetables(tables, name, right, bound):
    ours = column(tables[name], "Ours")
    assert ours[:3] == pytest.approx(right, abs=1e-6)
    assert column(tables[name][:4], "Ours by the sweep") == pytest.approx(ours[:4], rel=1e-6)
    assert max(ours) <= bound
    by_count = dict(zip((10, 30, 60, 150, 600, 1800), ours))
    for nested in ((10, 30, 60, 600, 1800), (30, 150, 600)):
        assert all(by_count[fine] >= by_count[coarse] - 1e-6 for coarse, fine in pairwise(nested))


@pytest.mark.parametrize(("name", "sixty"), [("table-3-1", 262.588669), ("table-3-2", 388.536643)])
def test_a_timetable_is_worth_no_less_than_one_that_it_contains(tables, name, sixty):
    by_count = dict(zip((10, 30, 60, 150, 600, 1800), column(tables[name], "Ours")))
    assert all(by_count[fine] >= by_count[coarse] * (1 - 1e-10) for coarse, fine in pairwise((30, 150, 600, 1800)))
    assert sixty - 5e-7 <= by_count[600]


def test_the_threshold_rule_earns_the_known_optimum(tables):
    (row,) = tables["on-off-check"]
    assert list(map(float, row.values())) == pytest.approx([554654.262627, 1026642824.92, 1026642824.92], rel=1e-8)
    assert column(tables["on-off"][:2], "Final stock") == pytest.approx([72.549] * 2, abs=5e-4)


def test_the_lyapunov_function_is_common_only_above_capacity(tables):
    assert [row["Result"] for row in tables["lyapunov"]] == ["holds", "fails", "fails", "holds"]


def test_open_access(tables):
    inside = [row for row in tables["open-access"] if float(row["u"]) > 0]
    assert [row["Kind"] for row in inside] == ["unstable focus", "stable focus"] * 2
    assert column(inside[::2], "x") == pytest.approx([45.23 / (5.3107 * 0.3)] * 2)
    assert column(inside[::2], "u") == pytest.approx(column(tables["other-equilibrium"], "Bionomic u"))
    assert min(column(tables["other-equilibrium"], "x′ at (c/(p q), 0)")) > 1
