"""Checks of the options that the forecasters and the regressor have in common."""

from typing import Any

import numpy as np

from sk_rminar._common import Array, check_number, check_option, check_whole
from sk_rminar._compile import thread_count
from sk_rminar.estimation._structures import (
    STRUCTURES,
    Basis,
    Structure,
    with_multiplicative_error,
)

SUPPORTS = ("auto", "counts", "integers", "real")


def solver_options(estimator: Any) -> dict[str, Any]:
    thread_count(getattr(estimator, "n_jobs", None))
    return {
        "max_iter": check_whole("max_iter", estimator.max_iter, 1, 1_000_000),
        "tol": check_number("tol", estimator.tol),
    }


def rminar_options(estimator: Any, terms: list[str]) -> dict[str, Any]:
    """The ``Model`` fields that ``errors``, ``variance``, ``support`` and ``method`` set."""
    check_option("errors", estimator.errors, ("additive", "multiplicative"))
    check_option("variance", estimator.variance, STRUCTURES)
    check_option("support", estimator.support, SUPPORTS)
    check_option("method", estimator.method, ("4swls", "2sls"))
    basis, multiplicative = Basis(terms), estimator.errors == "multiplicative"
    structure: Structure = STRUCTURES[estimator.variance](basis)
    if multiplicative and structure.table[:, -1].any():
        raise ValueError(
            f"variance={estimator.variance!r} already has the term that errors='multiplicative' "
            "adds. Use errors='additive'."
        )
    return {
        "variance": with_multiplicative_error(structure, basis) if multiplicative else structure,
        "multiplicative": multiplicative,
        "support": estimator.support,
        "method": estimator.method,
        **solver_options(estimator),
    }


def signed_data_fix(estimator: Any) -> str:
    """Why this RMINAR estimator cannot take negative values, and what can."""
    if estimator.errors == "multiplicative":
        return "errors='multiplicative' is for non-negative data. Use errors='additive' for signed data."
    return (
        f"variance={estimator.variance!r} ties variances to means, which needs non-negative data. "
        "Use variance='free' for signed data."
    )


def outside_support(values: Array, support: str) -> tuple[int, str] | None:
    """The first value that an explicit support excludes, and a message with a ``{}`` for it."""
    if support == "counts" and (wrong := values < 0).any():
        fix = 'Use support="integers" for signed data.'
        return int(wrong.argmax()), f'has a negative value ({{}}), but support="counts". {fix}'
    if support in ("counts", "integers") and (wrong := values > np.floor(values)).any():
        fix = 'Round the data, or use support="real".'
        return int(
            wrong.argmax()
        ), f'has a non-integer value ({{}}), but support="{support}". {fix}'
    return None
