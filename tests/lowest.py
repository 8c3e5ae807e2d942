"""``pytest --lowest``: a sample of the tests, at the lowest versions that pyproject.toml allows."""

import tomllib
from importlib import import_module
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

MODULES = {"scikit-learn": "sklearn"}  # where the name to import is not the name to install
# By the start of their ids, the slow tests that depend least on the libraries' versions.
NEWEST_ONLY = (
    # The kernels, which are the same files in both environments.
    "tests/direct/test_kernel.py",
    "tests/direct/test_recipe.py",
    "tests/kernels/",
    # Studies of a method's statistics, by simulation.
    "tests/direct/test_accuracy.py",
    "tests/direct/test_periods.py",
    "tests/direct/test_robustness.py",
    "tests/forecasting/test_auto.py",
    "tests/forecasting/test_count_laws.py",
    "tests/forecasting/test_trust.py",
    "tests/gallery/",
    "tests/inference/test_defaults.py",
    "tests/inference/test_effect.py::test_tests_hold_their_size",
    "tests/inference/test_errors.py",
    "tests/inference/test_inference.py::test_input_tests_have_size_and_power",
    "tests/inference/test_interventions.py",
    "tests/inputs/",
    "tests/prediction/",
    "tests/process/",
    "tests/vector/test_fitting.py",
    "tests/vector/test_inference.py",
    # Random sequences of calls, each of which another test makes.
    "tests/contract/test_state_machine.py",
    # Saves that are stopped at each line, which depend on the system and on Python alone.
    "tests/saved/test_interruptions.py",
    # Checks of the source and the manual.
    "tests/test_docs.py",
    "tests/test_layers.py",
    # The base class, which RMINARForecaster takes through the same checks.
    *(
        f"tests/forecasting/{test}[{name}"
        for test in ("test_sktime.py::test_conformance", "test_data.py::test_properties")
        for name in ("Auto", "Direct", "INAR", "INGARCH", "MthINGARCH", "Vector")
    ),
)


def lower_bounds():
    """Of the dependencies, the dask extra, and polars, whose frames are accepted."""
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    extras = project["optional-dependencies"]
    polars = [line for line in extras["dev"] if line.startswith("polars")]
    bounds = {}
    for needed in map(Requirement, project["dependencies"] + extras["dask"] + polars):
        (bounds[needed.name],) = (
            Version(s.version) for s in needed.specifier if s.operator == ">="
        )
    return bounds


def each_value_once(items):
    """Of each test, cases that between them use every value of its parameters, with few repeats."""
    tests = {}
    for item in items:
        tests.setdefault(item.nodeid.partition("[")[0], {})[item] = _values(item)
    chosen = {item for cases in tests.values() for item in _cover(cases)}
    return [item for item in items if item in chosen]


def _cover(cases):
    while cases:
        best = max(cases, key=lambda item: len(cases[item]))
        yield best
        cases = {item: left for item, own in cases.items() if (left := own - cases[best])}


def _values(item):
    """By identity, since arrays and frames have no hash."""
    params = item.callspec.params if hasattr(item, "callspec") else {}
    return {(name, id(value)) for name, value in params.items()} or {item.nodeid}


def pytest_addoption(parser):
    parser.addoption("--lowest", action="store_true", help="run the sample for the lowest versions")


def pytest_configure(config):
    if not config.getoption("lowest"):
        return
    wrong = [
        f"{name} is {loaded}, not {bound}"
        for name, bound in lower_bounds().items()
        if (loaded := Version(import_module(MODULES.get(name, name)).__version__)) != bound
    ]
    if wrong:
        raise pytest.UsageError(f"--lowest needs the bounds in pyproject.toml: {'; '.join(wrong)}.")


def pytest_collection_modifyitems(config, items):
    if config.getoption("lowest"):
        kept = each_value_once([item for item in items if not item.nodeid.startswith(NEWEST_ONLY)])
        config.hook.pytest_deselected(items=list(set(items) - set(kept)))
        items[:] = kept
