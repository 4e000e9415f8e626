"""Files and DataFrames as policies and as lists of scenarios."""

import math

import pandas as pd
import pytest

import ocp
from ocp.files.reading import is_table
from ocp.model.scenario import bind
from ocp.scanning.scenarios import describe, scenarios_from
from ocp.simulation.tabulated import from_table, names_in

KNOWN = ["delta", "c"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def table(source, expected=KNOWN):
        if isinstance(source, str):
            (tmp_path / "a.csv").write_text(source, encoding="utf-8")
        return ocp.read_table("a.csv" if isinstance(source, str) else source, expected=expected)

    return table


@pytest.fixture
def policy(table):
    def policy(source, time_unit="yr", unit=""):
        p = ocp.Problem("Harvest")
        x, effort = p.state("x", initial=1), p.control("E", unit=unit)
        p.horizon(1, unit=time_unit)
        p.dynamics(x=-effort)
        p.maximize(x)
        scenario = bind(p, None)
        return from_table(scenario, table(source, names_in(scenario)), True)

    return policy


@pytest.mark.parametrize(
    ("source", "times"),
    [
        ("yr,x,E\n0,4,1\n20,6,3\n", [0, 20]),
        ("Année;x;E\n0;4;1\n20;6;3\n", [0, 20]),
        ("t,E\nyr,t\n0,1\n20,3\n", [0, 20]),
        ("t,date,E\n0,2020-01-01,1\n20,2040-01-01,3\n", [0, 20]),
        ("season,x,E\n2020/21,4,1\n2021/22,6,3\n", [2020, 2021]),
        ("start,x,E\n2020-01,4,1\n2020-07,6,3\n", [2020, 2020.5]),
        ("year,month,E\n2020,Jan,1\n2020,7,3\n", [2020, 2020.5]),
        ("year,month,day,E\n2020,1,1,1\n2020,7,2,3\n", [2020, 2020.5]),
        ("year,quarter,E\n2020,Q3,1\n2021,Q1,3\n", [2020.5, 2021]),
        ("year,date,E\n2020,2020-01-01,1\n2020,2020-07-02,3\n", [2020, 2020.5]),
        ("year,0,20\nE,1,3\n", [0, 20]),
        (pd.DataFrame({"t": [0, 1.234], "E": [1, 3]}, index=[4, 7]), [0, 1.234]),
        (pd.DataFrame({"E": [1, 3]}, index=[0, 20]), [0, 20]),
        (pd.DataFrame({"E": [1, 3], "x": [4, 6]}).rename_axis("year"), [0, 1]),
        (pd.DataFrame({"E": [1, 3], "x": [4, 6]}, pd.to_datetime(["2020-01-01", "2020-07-02"])), [2020, 2020.5]),
        (pd.DataFrame({"E": [1, 3]}, pd.period_range("2020-01", periods=2, freq="6M")), [2020, 2020.5]),
        (pd.DataFrame({2020: [1], 2021: [3]}, index=["E"]), [2020, 2021]),
    ],
)
def test_the_times_of_a_policy(policy, source, times):
    read = policy(source)
    assert (read.stock, read.controls["E"].breaks.tolist()) == (None, [*times, math.inf])
    assert read.controls["E"](times).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("t,E\n0,1\n1,NA\n", r"row 3, column 2.*missing"),
        ("t,E\n0,2024-05-01\n", "is a date"),
        ("t,E (%)\n0,50\n", "per cent"),
        ("t,E\nyr,%\n0,50\n", "per cent"),
        ("day,E\n0,1\n365,3\n", "time in days.*'yr'"),
        ("year,season,E\n2020,wet,1\n2020,dry,3\n", "years repeat"),
        ("year,month,E\n2020,13,1\n", "row 2, column 2.*not a month"),
        (pd.DataFrame({"t": [0, 1], "E": [1, math.nan]}), r"row 2, column 2.*missing"),
        (pd.DataFrame({"E": [1, 3]}), "no column of times"),
        (pd.DataFrame({"E": [1, 3], "x": [4, 6]}, index=[0, 20]), "index without a name"),
    ],
)
def test_policies_that_are_refused(policy, source, message):
    with pytest.raises(ocp.ModelError, match=message):
        policy(source)


def test_the_problem_s_own_units_are_taken(policy):
    assert policy("day,E (%)\n0,1\n365,50\n", time_unit="days", unit="%").controls["E"](365) == 50


def test_how_a_policy_was_read(policy):
    assert policy("Plan\nyr;E\n0;1,5\n# old\n2;3\n").reading == (
        "a.csv: time is 'yr'; 'E' in steps; decimal mark ','; passed over rows 1, 4."
    )
    assert policy("x,E\n0,1.5\n2,3\n").reading == (
        "a.csv: a feedback rule in the stock 'x'; 'E' in steps; decimal mark '.'; no rows passed over."
    )


@pytest.mark.parametrize(
    ("source", "labels"),
    [
        ("name,delta,c\nbase,,\nlow,0.05,\n", ["base", "low"]),
        ("name,delta,note\nbase,,as is\nlow,0.05,\n", ["base as is", "low"]),
        ("name,delta\n#1,\n# put aside\n#2,0.05\n", ["#1", "#2"]),
        ("name,delta (%)\nbase,NA\nlow,5%\n\nSource: FAO, 2021\n", ["base", "low"]),
        ('"name" "delta"\n"1" "base" NA\n"2" "low" 0.05\n', ["base", "low"]),
        (pd.DataFrame({"name": ["base", "low"], "delta": [None, 0.05]}, index=[3, 8]), ["base", "low"]),
        (pd.DataFrame({"delta": [math.nan, 0.05]}, index=["base", "low"]), ["base", "low"]),
        (pd.DataFrame({"delta": pd.array([None, 0.05], dtype="Float64")}), ["", ""]),
    ],
)
@pytest.mark.parametrize("expected", [KNOWN, ()])
def test_lists_of_scenarios(table, source, labels, expected):
    grid = source if is_table(source) else table(source, expected)
    assert scenarios_from(grid, KNOWN) == ([{}, {"delta": 0.05}], labels)


def test_a_last_scenario_that_changes_nothing_is_no_footnote(table):
    assert scenarios_from(table("name,delta\nlow,0.05\n\nbase,\n"), KNOWN)[1] == ["low", "base"]


def test_per_cent_in_a_heading_is_not_guessed(table):
    with pytest.raises(ocp.ModelError, match=r"row 2, column 2.*per cent.*5% for 0.05"):
        scenarios_from(table("name,delta (%)\na,5\n"), KNOWN)


def test_how_scenarios_were_read(table):
    assert describe(table("Cases\nname;c;Delta\na;1;0,5\nb;2;\n"), KNOWN) == (
        "a.csv: 2 scenarios of 'c', 'Delta'; labels in 'name'; decimal mark ','; passed over row 1."
    )


@pytest.mark.parametrize("grid", [{"c": range(10**9)}, {"c": range(10**30)}, range(10**12)])
def test_a_huge_lazy_grid_is_refused_unmade(grid):
    with pytest.raises(ocp.ModelError, match="limit is 1,000,000"):
        scenarios_from(grid, KNOWN)


def test_a_table_is_returned_as_it_is(table):
    data = table("t,E\n0,1\n")
    assert ocp.read_table(data) is data
    assert ocp.read_table(path="a.csv")["E"].tolist() == [1]
    assert (is_table(data), is_table("a.csv"), is_table({"E": 1})) == (True, False, False)
