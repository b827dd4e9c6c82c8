"""A smoke test of scripts/paper.py."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "paper.py"


@pytest.mark.slow
def test_script_writes_figures_and_tables(tmp_path):
    options = ["-o", tmp_path, "--seeds", "1", "--only", "toys", "trimming"]
    subprocess.run([sys.executable, "-W", "error", SCRIPT, *options], check=True, capture_output=True)
    assert {path.name for path in tmp_path.iterdir()} == {"toys.png", "trimming.png", "trimming.md"}
    rows = [line.split(" | ") for line in (tmp_path / "trimming.md").read_text().splitlines()[4:]]
    costs = {row[0].strip("| "): int(row[3].replace(",", "")) for row in rows}
    assert costs["joint, one step"] > 50 * costs["VP"]
