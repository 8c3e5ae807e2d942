"""Which values a model can have, and what to tell a user whose data has others."""

import numpy as np

from sk_rminar._common import Array

SUPPORTS = ("auto", "counts", "integers", "real")


def outside_support(values: Array, support: str) -> tuple[int, str] | None:
    """The first value that an explicit support excludes, and a message with a ``{}`` for it."""
    if support == "counts" and (wrong := values < 0).any():
        fix = 'Use support="integers" for signed data.'
        return int(wrong.argmax()), f'has a negative value ({{}}), but support="counts". {fix}'
    if support in ("counts", "integers") and (wrong := values > np.floor(values)).any():
        found = f'has a non-integer value ({{}}), but support="{support}".'
        return int(wrong.argmax()), f'{found} Round the data, or use support="real".'
    return None
