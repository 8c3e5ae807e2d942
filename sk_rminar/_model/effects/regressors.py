"""The user's own columns as an effect."""

from dataclasses import dataclass

from sk_rminar._model.effects.base import Effect


@dataclass(frozen=True)
class Regressors(Effect):
    """The columns come with the batch, and with the forecast's request for the future."""

    labels: tuple[str, ...] = ()
    inner: bool = False  # they are terms of the recursion, so that they also act on later steps

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels
