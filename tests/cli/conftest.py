from functools import cache

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from ocp.cli.app import app

# The runner would build the commands from their signatures for each of a thousand lines.
built_once = cache(get_command)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("typer.testing._get_command", built_once)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)
