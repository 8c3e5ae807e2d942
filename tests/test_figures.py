"""The benchmarks' printer, and the script that writes their tables into the manual."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks._tables import SIGNIFICANT, print_rows, summarise_ratios
from tests.helpers import ROOT
from tools import figures

PAGES = sorted((ROOT / "docs").rglob("*.md"))


def block(command, tables):
    return f"`python -m benchmarks.{command}`\n\n<!-- figures -->\n{tables}<!-- /figures -->\n"


@pytest.fixture
def page(tmp_path, monkeypatch):
    """In a project whose benchmark prints its first argument, and exits with its second."""
    monkeypatch.setattr(figures, "ROOT", tmp_path)
    (tmp_path / "pyproject.toml").write_text('[project]\nversion = "9.8"\n')
    (tmp_path / "benchmarks").mkdir()
    (tmp_path / "benchmarks" / "__init__.py").touch()
    script = "import sys\nprint(f'| {sys.argv[1]} |\\n|---|')\nsys.exit(int(sys.argv[2]))\n"
    (tmp_path / "benchmarks" / "echo.py").write_text(script)
    page = tmp_path / "speed.md"
    blocks = block("echo DATA/a 0", "old\n"), block("echo b 1", "kept\n")
    page.write_text("\n".join(["Before\n", *blocks]))
    return page


def test_a_run_replaces_its_own_tables_and_names_the_machine(page):
    assert figures.renew(page, "benchmarks.echo DATA/a 0", {"DATA": Path("here")})
    line = figures.machine_line()
    assert line.endswith("sk-rminar 9.8.*")
    renewed = block("echo DATA/a 0", f"\n| here/a |\n|---|\n\n{line}\n\n")
    assert page.read_text() == f"Before\n\n{renewed}\n" + block("echo b 1", "kept\n")


def test_a_failed_run_leaves_the_page(page):
    before = page.read_text()
    assert not figures.renew(page, "benchmarks.echo b 1", {})
    assert page.read_text() == before


def test_a_choice_picks_the_commands_with_its_words(page):
    assert figures.chosen([page], ["echo b"]) == [(page, "benchmarks.echo b 1")]
    assert len(figures.chosen([page], ["speed"])) == len(figures.chosen([page], [])) == 2
    with pytest.raises(SystemExit, match="'ech'"):
        figures.chosen([page], ["ech"])


def test_every_block_of_the_manual_has_a_command_of_its_own():
    commands = [command for _, command in figures.chosen(PAGES, [])]
    markers = sum(page.read_text("utf-8").count("\n<!-- figures -->\n") for page in PAGES)
    assert len(set(commands)) == markers
    assert all(find_spec(command.split()[0]) for command in commands)


def test_a_table_is_markdown(capsys):
    rows = {("a", 1): {"x": 30_490.0, "y": -0.004}, ("a", 2): {"x": 0.01234, "y": -1.5}}
    rows["b|c", 2] = {"x": np.nan, "y": "text"}
    print_rows("Title", rows, ["Group", "n"], [SIGNIFICANT, "{:.2f}"])
    assert capsys.readouterr().out.splitlines()[2:-1] == [
        "| Group | n | x | y |",
        "|---|---|---|---|",
        "| a | 1 | 30,500 | 0.00 |",
        "|  | 2 | 0.0123 | −1.50 |",
        r"| b\|c | 2 |  | text |",
    ]


def test_ratios_get_their_geometric_mean_median_and_wins():
    summary = summarise_ratios(pd.DataFrame({"ours": [0.5, 4.0, 4.0, np.nan]}))
    assert summary.loc["ours"].tolist() == ["2.000", "4.000", "1 of 3"]
