"""The public names and signatures. ``python -m tests.test_api`` rewrites the snapshot."""

import inspect
from importlib import import_module

from tests.helpers import ROOT

SNAPSHOT = ROOT / "tests" / "api.txt"
MODULES = [
    "",
    ".laws",
    ".process",
    ".evaluation",
    ".panel",
    ".interventions",
    ".adapters",
    ".plotting",
]


def signature(function):
    found = inspect.signature(function)
    bare = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in found.parameters.values()
    ]
    return str(inspect.Signature(bare))


def public_objects():
    for module in (import_module(f"sk_rminar{suffix}") for suffix in MODULES):
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def describe():
    for path, thing in public_objects():
        yield path + signature(thing)
        ours = [
            base
            for base in getattr(thing, "__mro__", ())
            if base.__module__.startswith("sk_rminar")
        ]
        for name in sorted(
            {name for base in ours for name in vars(base) if not name.startswith("_")}
        ):
            member = getattr(thing, name)
            if isinstance(member, property):
                yield f"{path}.{name}"
            elif getattr(member, "__module__", "").startswith("sk_rminar"):
                yield f"{path}.{name}{signature(member)}"


def test_the_api_matches_its_snapshot():
    assert list(describe()) == SNAPSHOT.read_text().splitlines()


def test_every_public_object_has_an_example():
    assert [path for path, thing in public_objects() if ">>>" not in thing.__doc__] == []


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(describe()) + "\n")
