"""Every Python block of the manual runs, in order within its page."""

import re
import runpy
from unittest.mock import patch

import pytest

from sk_rminar._model.effects import EFFECTS
from sk_rminar._model.observations import OBSERVATIONS
from sk_rminar._model.variance import STRUCTURES
from tests.helpers import ROOT
from tests.test_parts import POOLINGS, check_part

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def _restore_tables():
    with patch.dict(EFFECTS), patch.dict(OBSERVATIONS), patch.dict(STRUCTURES):
        yield


def run(page):
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), str(page), "exec"), {})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.parametrize("pooling", POOLINGS)
def test_the_worked_parts_keep_the_contract(pooling, tmp_path):
    page = ROOT / "docs" / "contributing.md"
    run(page)
    lines = dict(re.findall(r'`"(\w+)": (\(.*?\))`', page.read_text("utf-8")))
    assert lines.keys() == {"month_start", "stormy"}
    for name, line in lines.items():
        check_part((EFFECTS | OBSERVATIONS)[name], *eval(line), pooling, tmp_path)


def test_quickstart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "examples" / "quickstart.py"))
    printed = capsys.readouterr().out
    assert all(
        word in printed for word in ("Best parameters", "std err", "upper 90%", "last value")
    )
    assert (tmp_path / "quickstart.png").stat().st_size > 10_000
