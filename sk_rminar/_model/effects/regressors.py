"""The user's own columns as an effect."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from sk_rminar._data.batch import Context
from sk_rminar._data.regressors import distinct_names
from sk_rminar._model.effects.base import Effect


@dataclass(frozen=True)
class Regressors(Effect):
    """The columns come with the batch, and with the forecast's request for the future."""

    labels: tuple[str, ...] = ()
    inner: bool = False  # they are terms of the recursion, so that they also act on later steps
    exposure: str | None = (
        None  # the column that the mean is proportional to, which has no coefficient
    )

    @classmethod
    def from_options(
        cls, options: Mapping[str, Any], context: Context, inner: bool = False
    ) -> "Regressors":
        given = options.get("exposure")
        if given is None:
            return cls(context.regressors, inner)
        (exposure,) = distinct_names([given])
        if exposure not in context.regressors:
            raise ValueError(
                f"exposure={given!r} must name a column of numbers in X, which has {list(context.regressors)}. "
                "Pass that column in fit, and its future values in predict."
            )
        return cls(context.regressors, inner, exposure)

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
