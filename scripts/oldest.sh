#!/usr/bin/env bash
# Runs the tests with the oldest version of each dependency that pyproject.toml allows. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"${PYTHON:-python3}" -m venv "$scratch/env"
python="$scratch/env/bin/python"
# What those depend on stays at its newest, as it would for a user.
"$python" - >"$scratch/oldest.txt" <<'PY'
import re
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    print("==".join(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()))
PY
cat "$scratch/oldest.txt"
"$python" -m pip install --quiet --disable-pip-version-check --constraint "$scratch/oldest.txt" --editable ".[test]"
OPENBLAS_NUM_THREADS=1 "$python" -m pytest -q -n 2 --dist loadfile "$@"
