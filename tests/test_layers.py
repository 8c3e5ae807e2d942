"""The layout that docs/contributing.md describes."""

import ast
import sys

from tests.helpers import ROOT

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
    "_fit",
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
    "sklearn": "_fit",
    "pyarrow": "_archive",
    "skpro": "_sktime",
    "sktime": "_sktime",
    "skbase": "_sktime",
    "narwhals": "_data",
    "dask": "_fit",
    "matplotlib": "plotting",
}
PRIVATE_IMPORTS = {
    "skbase.base._clone_plugins.DEFAULT_CLONE_PLUGINS": (
        "A pipeline ignores its steps' own plug-ins, and nothing public adds to the defaults."
    ),
    "sktime.performance_metrics.forecasting.probabilistic._BaseProbaForecastingErrorMetric": (
        "sktime has no public base class for the metrics that evaluate gives a distribution."
    ),
    "sklearn.utils.validation._check_sample_weight": (
        "It gives the errors that scikit-learn's checks expect, and has no public twin."
    ),
}
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}  # public, despite the underscore
FOREIGN_ATTRIBUTES = {
    "_meta": "The empty frame of a Dask frame has no other name.",
    "_freq": "A horizon's public freq is text, which has lost a custom offset's holidays.",
    "_filename": "dateutil keeps its zone's name nowhere else.",
    "_getframe": "Python documents it.",
}


def sources(*layers):
    """Each file's layer, name and syntax nodes."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        layer = name.parts[0].removesuffix(".py")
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
            if needs not in LAYERS[: LAYERS.index(layer) + 1]:
                wrong.append((file, name))
    assert wrong == []


def private_names(nodes):
    """Those that these nodes define or assign."""
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.attr if isinstance(node, ast.Attribute) else node.id


def test_no_layer_uses_a_private_attribute_of_another():
    wrong = []
    for layer in LAYERS:
        files = list(sources(layer))
        allowed = {name for _, _, nodes in files for name in private_names(nodes)}
        allowed |= NAMED_TUPLE | FOREIGN_ATTRIBUTES.keys()
        for _, file, nodes in files:
            wrong += [(file, a) for a in attributes(nodes) if is_private(a) and a not in allowed]
            wrong += [(file, name) for name in imports(nodes) if is_private_import(name, layer)]
    assert wrong == []


def is_private_import(name, layer):
    """Whether it is a private name of another layer of ours."""
    package, *rest = name.split(".")
    return package == "sk_rminar" and rest[:1] != [layer] and len(rest) > 1 and is_private(rest[-1])


def test_private_imports_from_other_libraries_are_the_listed_ones():
    found = {
        name
        for _, _, nodes in sources()
        for name in imports(nodes)
        if not name.startswith("sk_rminar") and any(map(is_private, name.split(".")))
    }
    assert found == set(PRIVATE_IMPORTS)
