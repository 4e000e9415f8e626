import re

import pytest
from typer.testing import CliRunner

import ocp
from ocp.cli.app import app
from ocp.reporting.blocks import Printed
from tests.examples import integrator


@pytest.mark.parametrize(
    ("printed", "verdict"),
    [("916.89e6", "agrees"), ("916,891,607", "agrees"), ("917.10e6", "close"), ("623.71e6", "differs")],
)
def test_verdicts_follow_the_printed_digits(printed, verdict):
    assert Printed("J", printed, 916891606.984).judged() == verdict


def test_a_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    p, _, u = integrator(final=1)
    p._statement.title = "<script>alert(1)</script>"
    p.minimize(p.parameter('"><img src=x>', 2, unit="<b>") * u**2)
    ocp.report(p, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert not re.search(r"<script|<b>|<img src=x|(src|href)=\"(?!data:|#)", page)
    for part in ("&lt;script&gt;", "Adjoint equations", "passes", "Verdict: agree", "image/svg+xml"):
        assert part in page


def test_an_unknown_study(tmp_path):
    result = CliRunner().invoke(app, ["reproduce", "ibrahim-2091", "--out", str(tmp_path)])
    assert (result.exit_code, "Did you mean 'ibrahim-20" in result.stderr) == (2, True)
