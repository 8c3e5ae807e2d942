"""What a kind of saved value is, and the errors of writing and reading one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

Fields = dict[str, Any]
KIND = "$kind"  # the key of a node that names what it stands for


def node(kind: str, /, **fields: Any) -> Fields:
    """Plain state that stands for a value of this kind."""
    return {KIND: kind, **fields}


class Kind(NamedTuple):
    """How one type of value is saved: ``read(**write(value))`` gives it back. Fields may be of other kinds."""

    name: str  # in the file, so it never changes
    matches: type | Callable[[Any], bool]  # a class stands for itself, and not for its subclasses
    write: Callable[[Any], Fields]
    read: Callable[..., Any]
    shared: bool = False  # an object that is met twice is stored once


class Unstorable(TypeError, ValueError):
    """The format has no place for a value. ``path`` holds the names that lead to it."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.path: list[str] = []


class Unreadable(ValueError):
    """The saved model may be sound, but this installation cannot read it."""


def unknown(what: str) -> Unreadable:
    """The error for something in a file that a newer release may have written."""
    return Unreadable(
        f"This model has {what}, which this sk-rminar does not know. It was saved by a newer "
        "sk-rminar, or is damaged. Upgrade sk-rminar to load it."
    )


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """Turn any failure to read a saved model into a ``ValueError`` that names it."""
    try:
        yield
    except Unreadable as error:
        raise ValueError(f"Cannot load {what}. {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # zipfile, NumPy and pandas raise many kinds
        fault = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise ValueError(
            f"Cannot load {what}. It is damaged or cut short ({fault}). Copy it again, or save the model again."
        ) from error


def require(condition: Any, fault: str) -> None:
    """Raise unless the condition holds. ``reporting_damage`` shows the ``fault`` to the user."""
    if not condition:
        raise ValueError(fault)


def attributes(*names: str) -> Callable[[Any], Fields]:
    """A ``write`` that takes these attributes."""
    return lambda value: {name: getattr(value, name) for name in names}


def listed(items: Any) -> list[Any]:
    """Return items that are a list. A range in its place would cost memory that the file did not."""
    require(type(items) is list, "items are not a list")
    return items
