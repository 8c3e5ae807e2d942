"""Where the parts of a panel are held and worked on."""

from collections.abc import Callable, Sequence
from typing import Any

# A value, or on Dask a task that gives one. A part that has no series is None.
Handle = Any


class Backend:
    """Runs each call at once, in this process. ``DaskBackend`` makes tasks of the same calls."""

    is_lazy = False  # nothing may be computed yet, so a loop cannot see when to stop

    def submit(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Handle:
        """Call the function. Its arguments may be handles, or lists of them."""
        return function(*args, **kwargs)

    def persist(self, *handles: Handle) -> tuple[Handle, ...]:
        """Compute these, and leave the results where they are."""
        return handles

    def compute(self, *handles: Handle) -> tuple[Any, ...]:
        """Compute these, and bring the results here."""
        return handles

    def fetch(self, handle: Handle) -> Handle:
        """The value, unless the backend is lazy."""
        return handle if self.is_lazy else self.compute(handle)[0]

    def map(
        self, function: Callable[..., Any], parts: Sequence[Handle], *others: Any, **shared: Any
    ) -> list[Handle]:
        """Call the function on each part that is not None, with its item of each of the ``others``."""
        return [
            self.submit(_unless_none, function, *arguments, **shared)
            for arguments in zip(parts, *others, strict=True)
        ]

    def reduce(self, combine: Callable[..., Any], parts: Sequence[Handle], **shared: Any) -> Handle:
        """Call ``combine`` on the list of the parts that are not None. It is None if all are."""
        return self.submit(_combine_present, combine, list(parts), **shared)


def _unless_none(function: Callable[..., Any], part: Any, /, *others: Any, **shared: Any) -> Any:
    return None if part is None else function(part, *others, **shared)


def _combine_present(combine: Callable[..., Any], parts: list[Any], /, **shared: Any) -> Any:
    present = [part for part in parts if part is not None]
    return combine(present, **shared) if present else None


LOCAL = Backend()
