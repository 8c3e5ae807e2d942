"""What the manual promises. Its build runs the guides' examples; these tests cover the rest."""

import inspect
import pkgutil
import re
import runpy
import tomllib
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sk_rminar import (
    DirectRMINARForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    interventions,
    laws,
)
from sk_rminar._spec.effects import EFFECTS
from sk_rminar._spec.observations import OBSERVATIONS
from sk_rminar._spec.variance import STRUCTURES
from sk_rminar.process import RMINARProcess, VectorRMINARProcess
from tests.helpers import ROOT
from tests.test_parts import POOLINGS, check_part
from tools import manual

DOCS = ROOT / "docs"


def read(path):
    return path.read_text("utf-8")


def test_the_readme_shows_its_true_output():
    text = read(ROOT / "README.md")
    results = manual.run(text, ROOT / "README.md")
    assert results[0].printed
    assert manual.stale(text, results) == []


def test_quickstart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DOCS / "examples" / "quickstart.py"))
    printed = capsys.readouterr().out
    assert all(
        word in printed for word in ("Best parameters", "std err", "upper 90%", "last value")
    )
    assert (tmp_path / "quickstart.png").stat().st_size > 10_000


@pytest.mark.parametrize("pooling", POOLINGS)
def test_the_worked_parts_keep_the_contract(pooling, tmp_path):
    text = read(DOCS / "contributing.md")
    lines = dict(re.findall(r'`"(\w+)": (\(.*?\))`', text))
    assert lines.keys() == {"month_start", "stormy"}
    with patch.dict(EFFECTS), patch.dict(OBSERVATIONS), patch.dict(STRUCTURES):
        manual.run(text, DOCS / "contributing.md")
        for name, line in lines.items():
            check_part((EFFECTS | OBSERVATIONS)[name], *eval(line), pooling, tmp_path)


def test_a_page_gets_its_output_and_figures(tmp_path):
    page = tmp_path / "page.md"
    first = "```python\nimport matplotlib.pyplot as plt\nx = 6\n```\n"
    second, link = "\n```python\nprint(x * 7)\nplt.plot([x])\n```\n", "\n![A dot](dot.png)\n"
    page.write_text(text := f"{first}\n```text\ngone\n```\n{second}{link}\nThe end.\n")
    results = manual.run(text, page)
    assert manual.stale(text, results) == [(1, ""), (10, "42\n")]
    assert results[1].figures["dot.png"].startswith(b"\x89PNG")
    assert (
        manual.with_output(text, results)
        == f"{first}{second}\n```text\n42\n```\n{link}\nThe end.\n"
    )
    with pytest.raises(manual.ExampleError, match="draws 0 figures, but 1"):
        manual.run(first + link, page)
    with pytest.raises(manual.ExampleError, match=r'(?s)page.md", line 3.*NameError'):
        manual.run(second, page)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("mean   0.13 of 251, p = 4.7e-15", True),
        ("mean 0.15 of 250, p = 4.7e-15", False),
        ("mean -0.12 of 250, p = 4.7e-15", False),
        ("mean 0.12 of 260, p = 4.7e-15", False),
        ("mean 0.12 of 250, p = 4.7e-05", False),
        ("median 0.12 of 250, p = 4.7e-15", False),
    ],
)
def test_shown_output_may_differ_by_rounding_alone(printed, agrees):
    assert manual.agrees("mean 0.12 of 250, p = 4.7e-15", printed) is agrees


def _identity(path):
    """The same for a member under every class that inherits it."""
    thing = pkgutil.resolve_name(path)
    return getattr(thing, "__func__", thing)


def _members_shown(path, options):
    """By autodoc's rules, and those in the Attributes section of the object's own docstring."""
    thing = pkgutil.resolve_name(path)
    attributes = (inspect.getdoc(thing) or "").partition("\nAttributes\n")[2]
    names = re.findall(r"\w+", "".join(re.findall(r":members:([^:]*)", options)))
    if ":members:" in options and not names:
        found = dir(thing) if ":inherited-members:" in options else vars(thing)
        names = [n for n in found if not n.startswith("_") and inspect.getdoc(getattr(thing, n))]
    return names + [n for n in re.findall(r"^(\w+_) :", attributes, re.M) if hasattr(thing, n)]


def _on_the_api_page():
    directives = r"^\.\. auto(\w+):: (\S+)\n((?: +\S.*\n)*)"
    for kind, path, options in re.findall(directives, read(DOCS / "reference" / "api.md"), re.M):
        names = pkgutil.resolve_name(path).__all__ if kind == "module" else []
        for own in [f"{path}.{name}" for name in names] or [path]:
            yield own
            yield from (f"{own}.{name}" for name in _members_shown(own, options))


def test_the_api_page_lists_everything_public():
    listed = [_identity(path) for path in _on_the_api_page()]
    public = [line.partition("(")[0] for line in read(ROOT / "tests" / "api.txt").splitlines()]
    for_users = [path for path in public if not path.endswith(".get_test_params")]
    assert [path for path in for_users if _identity(path) not in listed] == []


DAYS = pd.date_range("2020", periods=300)
Y = pd.Series(np.random.default_rng(0).poisson(5, 300), DAYS)


def _wide(n):
    return pd.DataFrame(np.random.default_rng(0).poisson(5, (300, n)), DAYS)


def _fitted(**params):
    return RMINARForecaster(**params).fit(Y)


def _chain(n):
    own, links = [laws.poisson(0.1)], sparse.eye_array(n, k=1)
    return VectorRMINARProcess(own, laws.poisson(1), neighbours=links, neighbour_coefs=own)


# By the first words of a row of the limits page, a call that is just beyond its limit of n.
BEYOND = {
    "Order": lambda n: _fitted(p=n + 1),
    "Largest lag": lambda n: _fitted(p=[n + 1]),
    "Regressors": lambda n: RMINARForecaster().fit(Y, _wide(n + 1)),
    "Seasons": lambda n: _fitted(sp=list(range(2, n + 3))),
    "Harmonics": lambda n: _fitted(sp=7, harmonics=n + 1),
    "Period": lambda n: DirectRMINARForecaster(sp=n + 1).fit(Y),
    "Names": lambda n: _fitted(
        holidays=pd.DataFrame({"date": DAYS[: n + 1], "name": DAYS[: n + 1].astype(str)})
    ),
    "Coefficients": lambda n: VectorRMINARForecaster().fit(_wide(n + 1)),
    "Series times lags": lambda n: _chain(n + 1).variance(),
    "Horizon": lambda n: _fitted().predict(n + 1),
    "Paths": lambda n: _fitted().sample_paths(1, n + 1),
    "Values in one result": lambda n: _fitted().sample_paths(1000, n // 1000 + 1),
    "Simulated series": lambda n: interventions.detect(_fitted(), n_boot=n + 1),
    "Refits": lambda n: _fitted().conf_int(method="bootstrap", n_boot=n + 1),
    "Largest state": lambda n: RMINARProcess(
        [laws.poisson(0.3)], laws.poisson(1)
    ).transition_matrix(n + 1),
    "Size of a value": lambda n: RMINARForecaster().fit(Y * float(n)),
    "Size of `upper`": lambda n: _fitted(upper=n + 1),
}
LIMITS = re.findall(r"^\| (.*) \| (\d\S*) \|$", read(DOCS / "reference" / "limits.md"), re.M)


@pytest.mark.parametrize(("what", "limit"), LIMITS)
def test_each_stated_limit_is_refused_by_name(what, limit):
    (call,) = (call for start, call in BEYOND.items() if what.startswith(start))
    with pytest.raises(ValueError, match=rf"(of|most|above|to) {re.escape(limit)}(?!,?\d)"):
        call(int(float(limit.replace(",", ""))))


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["version"]
    assert f"\nversion: {version}\n" in read(ROOT / "CITATION.cff")
    assert re.findall(r"^## (\d\S+)", read(DOCS / "changelog.md"), re.M)[0] == version


def test_the_readme_links_to_every_page_and_to_no_missing_file():
    links = re.findall(r"\]\((?!http)([^)#]+)", read(ROOT / "README.md"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []
    pages = [*DOCS.glob("guides/*.md"), *DOCS.glob("reference/*.md")]
    assert [page.name for page in pages if page.relative_to(ROOT).as_posix() not in links] == []
