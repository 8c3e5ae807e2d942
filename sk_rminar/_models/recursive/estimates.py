"""The estimates of the recursive members of a fitted part."""

import numpy as np
import pandas as pd

from sk_rminar._data.batch import Batch
from sk_rminar._fit.part import Part, Tabulate
from sk_rminar._models.recursive.fitting.covariance import parameter_covariance, parameter_errors
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.member import RecursiveMember


def member_with(part: Part, row: int) -> RecursiveMember:
    """The recursive member that has this series."""
    for member in part.ensemble.members:
        if isinstance(member, RecursiveMember) and row in member.rows:
            return member
    raise TypeError(
        "This needs the coefficients of a recursive model, and this forecaster has none. "
        "Use one that has, such as RMINARForecaster."
    )


def fit_of(part: Part, series: object) -> tuple[Fitted, Batch]:
    """The recursive fit of the named series alone, and its sample."""
    rows = np.array([part.position(series)])
    return member_with(part, rows[0]).select(rows).fit, part.sample.batch.take(rows)


def estimates_table(part: Part, tabulate: Tabulate) -> pd.DataFrame:
    """A row for each series, computed once."""
    if tabulate not in part.memo:
        part.memo[tabulate] = part.table(tabulate, RecursiveMember)
    return part.memo[tabulate]


def parameters(fit: Fitted, batch: Batch) -> pd.DataFrame:
    return pd.DataFrame(fit.params, columns=fit.spec.names)


def standard_errors(fit: Fitted, batch: Batch) -> pd.DataFrame:
    return pd.DataFrame(parameter_errors(fit, batch), columns=fit.spec.names)


def covariance(part: Part, series: object) -> pd.DataFrame:
    """The covariance of the named series' parameters. Pooled ones rest on the whole sample."""
    row = part.position(series)
    member = member_with(part, row)
    if not member.fit.method.pooled:
        member = member.select(np.array([row]))
    matrices = parameter_covariance(member.fit, part.sample.batch.take(member.rows))
    names = member.fit.spec.names
    return pd.DataFrame(matrices[np.searchsorted(member.rows, row)], names, names)
