import ast

from tests.helpers import ROOT

LAYERS = [
    "laws",
    "process",
    "estimation",
    "prediction",
    "inference",
    "regression",
    "forecasting",
    "evaluation",
    "panel",
    "plotting",
]
FIRST_USE = {
    "numba": "process",
    "pandas": "inference",
    "sklearn": "regression",
    "sktime": "forecasting",
    "skpro": "forecasting",
    "dask": "panel",
    "matplotlib": "plotting",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    wrong, seen = [], set()
    for path in (ROOT / "sk_rminar").rglob("*.py"):
        layer = path.relative_to(ROOT / "sk_rminar").parts[0].removesuffix(".py")
        if layer not in LAYERS:
            continue
        seen.add(layer)
        for name in imports(path):
            package, _, rest = name.partition(".")
            needs = rest.split(".")[0] if package == "sk_rminar" else FIRST_USE.get(package)
            if needs in LAYERS[LAYERS.index(layer) + 1 :]:
                wrong.append((str(path), name))
    assert seen == set(LAYERS) and wrong == []
