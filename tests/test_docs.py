"""Runs the manual's examples. The blocks of one page share a folder, and those in Python a namespace."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ocp
from ocp.cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INTERPRETERS = {"matlab": ("octave-cli", "-q", "--eval"), "r": ("Rscript", "-e")}
# Set-up is run by .ci/run, the studies by tests/reporting, and the benchmarks by tests/test_benchmarks.py.
RUN_ELSEWHERE = ("make ", "python ", "source ", "pip ", "ocp reproduce")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in re.findall(
        r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                if not line.startswith(RUN_ELSEWHERE):
                    command, *arguments = shlex.split(line, comments=True)
                    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                    assert (command, result.exit_code) == ("ocp", 0), result.output
        elif shutil.which(INTERPRETERS[language][0]):
            subprocess.run([*INTERPRETERS[language], code], check=True, capture_output=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_public_name_is_listed():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in ocp.__all__ if f"`{name}" not in text] == ["__version__"]
