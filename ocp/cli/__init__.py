"""The `ocp` command."""


def main() -> None:
    from ocp.cli.app import app

    app(prog_name="ocp")
