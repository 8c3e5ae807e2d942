"""The layout that docs/contributing.md describes."""

import ast
import sys

from tests.helpers import FORECASTERS, ROOT

PACKAGE = ROOT / "sk_rminar"
# Each may import only those before it.
LAYERS = [
    "_memory",
    "_common",
    "_atomic",
    "_warnings",
    "_progress",
    "_threads",
    "_kernels",
    "laws",
    "process",
    "_data",
    "_spec",
    "_forecast",
    "_models",
    "_archive",
    "_sktime",
    "regression",
    "evaluation",
    "panel",
    "interventions",
    "adapters",
    "plotting",
]
# The first layer that may import each library.
FIRST_USE = {
    "numpy": "_memory",
    "tqdm": "_progress",
    "scipy": "laws",
    "dateutil": "_data",
    "pandas": "_data",
    "holidays": "_spec",
    "sklearn": "_models",
    "pyarrow": "_archive",
    "skpro": "_sktime",
    "sktime": "_sktime",
    "narwhals": "_data",
    "dask": "panel",
    "matplotlib": "plotting",
}
PRIVATE_IMPORTS = {
    "sktime.performance_metrics.forecasting.probabilistic._BaseProbaForecastingErrorMetric": (
        "sktime has no public base class for the metrics that evaluate gives a distribution."
    ),
    "sklearn.utils.validation._check_sample_weight": (
        "It gives the errors that scikit-learn's checks expect, and has no public twin."
    ),
}
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}  # public, despite the underscore
DASK_META = "_meta"  # the empty frame of a Dask frame, which has no other name


def sources(*layers):
    """Each file's layer, name and syntax nodes."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        layer = name.parts[0].removesuffix(".py").replace("_fit", "_models")
        if layer != "__init__" and (not layers or layer in layers):
            yield layer, name.as_posix(), list(ast.walk(ast.parse(path.read_text("utf-8"))))


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def attributes(nodes):
    """The names that are read from an object other than ``self``, by a dot or by ``getattr``."""
    for node in nodes:
        match node:
            case ast.Attribute(value=owner, attr=name):
                pass
            case ast.Call(
                func=ast.Name(id="getattr" | "hasattr" | "setattr"),
                args=[owner, ast.Constant(value=str(name)), *_],
            ):
                pass
            case _:
                continue
        if ast.unparse(owner) not in ("self", "cls", "super()"):
            yield name


def test_every_module_has_a_layer():
    assert {layer for layer, _, _ in sources()} == set(LAYERS)


def test_imports_go_one_way():
    wrong = []
    for layer, file, nodes in sources():
        for name in imports(nodes):
            package, *rest = name.split(".")
            if package in sys.stdlib_module_names or (name, layer) == ("sk_rminar", "_archive"):
                continue  # the archive looks classes up by their public names, when it is called
            needs = next(iter(rest), None) if package == "sk_rminar" else FIRST_USE.get(package)
            if str(needs).replace("_fit", "_models") not in LAYERS[: LAYERS.index(layer) + 1]:
                wrong.append((file, name))
    assert wrong == []


def test_the_faces_use_no_private_attribute_of_another_layer():
    wrong = []
    for face in ("evaluation", "panel", "interventions", "plotting"):
        files = list(sources(face))
        functions = (n for _, _, nodes in files for n in nodes if isinstance(n, ast.FunctionDef))
        allowed = {function.name for function in functions} | NAMED_TUPLE | {DASK_META}
        allowed -= {name for cls in FORECASTERS for name in dir(cls)}
        for _, file, nodes in files:
            wrong += [(file, a) for a in attributes(nodes) if is_private(a) and a not in allowed]
    assert wrong == []


def test_private_imports_from_other_libraries_are_the_listed_ones():
    found = {
        name
        for _, _, nodes in sources()
        for name in imports(nodes)
        if not name.startswith("sk_rminar") and any(map(is_private, name.split(".")))
    }
    assert found == set(PRIVATE_IMPORTS)
