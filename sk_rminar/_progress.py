"""A progress bar that shows on a terminal or in a notebook, and only once a run proves long."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm


def progress(total: int, description: str) -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    notebook = hasattr(shell, "kernel")
    visible = notebook or bool(getattr(sys.stderr, "isatty", bool)())
    stream = sys.stdout if notebook else sys.stderr
    if not visible:
        return _Silent()
    return tqdm(total=total, desc=description, file=stream, delay=1.0, leave=False)


class _Silent:
    """Unlike a disabled tqdm, this starts no monitor thread and takes no lock."""

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, n: int = 1) -> None:
        pass


def blocks(n: int, size: int, description: str) -> Iterator[Any]:
    """The numbers below n in arrays of this size, under a progress bar."""
    with progress(n, description) as bar:
        for first in range(0, n, size):
            yield np.arange(first, min(first + size, n))
            bar.update(min(size, n - first))
