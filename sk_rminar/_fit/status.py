"""How the fit of one series ended."""

from enum import IntEnum


class Status(IntEnum):
    """From ``CONSTANT`` on, the fit fell back to a constant mean."""

    OK = 0
    NOT_CONVERGED = 1
    CONSTANT = 2
    TOO_SHORT = 3
    SIGNED = 4
    FAILED = 5
    EMPTY = 6
