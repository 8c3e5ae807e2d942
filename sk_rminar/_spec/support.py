"""Which values a model can have, and what to tell a user whose data has others."""

from collections.abc import Callable

import numpy as np

from sk_rminar._common import Array

SUPPORTS = ("auto", "counts", "integers", "real")


def check_support(values: Array, support: str, describe: Callable[[int], str]) -> None:
    """Refuse the first value that an explicit support excludes. ``describe`` takes its place."""
    if support == "counts" and (wrong := values < 0).any():
        raise ValueError(
            f'y has a negative value ({describe(int(wrong.argmax()))}), but support="counts". '
            'Use support="integers" for signed data.'
        )
    if support in ("counts", "integers") and (wrong := values > np.floor(values)).any():
        raise ValueError(
            f'y has a non-integer value ({describe(int(wrong.argmax()))}), but support="{support}". '
            'Round the data, or use support="real".'
        )


def check_likelihood(values: Array, describe: Callable[[int], str], fix: str) -> None:
    if (wrong := values > np.floor(values)).any():
        raise ValueError(
            f"y has a non-integer value ({describe(int(wrong.argmax()))}), which has no likelihood "
            f"under method='ml'. {fix}"
        )
