"""The user's own columns as an effect."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sk_rminar._data.batch import Context
from sk_rminar._data.regressors import distinct_names
from sk_rminar._spec.upper import exposure_of


@dataclass(frozen=True)
class Regressors:
    """The columns come with the batch, and with the forecast's request for the future."""

    labels: tuple[str, ...] = ()
    inner: bool = False  # they are terms of the recursion, so that they also act on later steps
    # The column that the mean is proportional to, which has no coefficient.
    exposure: str | None = None
    external: tuple[str, ...] = ()  # the terms that feedback leaves out

    @classmethod
    def from_options(
        cls, options: Mapping[str, Any], context: Context, inner: bool = False
    ) -> "Regressors":
        given = exposure_of(options.get("exposure"), options.get("upper"))
        exposure = None if given is None else distinct_names([given])[0]
        if exposure is not None and exposure not in context.regressors:
            parameter = "upper" if options.get("exposure") is None else "exposure"
            raise ValueError(
                f"{parameter}={given!r} must name a column of numbers in X, which has {list(context.regressors)}. "
                "Pass that column in fit, and its future values in predict."
            )
        names = [label for label in context.regressors if label != exposure]
        external = _external(options.get("external", False), names)
        return cls(context.regressors, inner, exposure, external)

    @property
    def exposure_column(self) -> int:
        return -1 if self.exposure is None else self.labels.index(self.exposure)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(label for label in self.labels if label != self.exposure)

    def names_beside(self, taken: Collection[str]) -> list[str]:
        """``names``, with a prefix on those that the model's other effects have."""
        found = []
        for own in self.names:
            name = own
            while name in taken or (name != own and name in self.labels):
                name = f"x_{name}"
            found.append(name)
        return found


def external_columns(external: Any) -> list[Any]:
    """The columns that ``external`` names; none if it is a single True or False."""
    if isinstance(external, bool | np.bool_):
        return []
    columns = list(external) if np.ndim(external) == 1 else [external]
    if external is None or any(isinstance(column, bool | np.bool_) for column in columns):
        raise ValueError(
            f"external={external!r} is not an option. Use True, False, or a list of the columns of X "
            "that are external."
        )
    return columns


def _external(external: Any, names: list[str]) -> tuple[str, ...]:
    chosen = set(names if isinstance(external, bool | np.bool_) and external else ())
    for column in external_columns(external):
        own = {n for n in names if n in distinct_names([column]) or n.startswith(f"{column}[")}
        if not own:
            raise ValueError(
                f"external names {column!r}, which is not a regressor. Choose among {names}."
            )
        chosen |= own
    return tuple(name for name in names if name in chosen)
