"""What an item's attributes, or the item that it is like, say of it before it has a history."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._models.inputs.model import InputModel
from sk_rminar.panel._hierarchy import Hierarchy

TRAITS = ("level", "dispersion", "season", "response")
SCORES = np.linspace(-8, 8, 161)  # standardised log levels, at which their density is kept
_LIKE_VARIANCE = 0.5**2  # at most, of the log of an item's level over that of the one it is like


class Prior(NamedTuple):
    """The mean and variance of one trait, by item and then by phase or direction."""

    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Groups:
    """The items that are described, and a hierarchical model of each of the ``TRAITS``.

    Those are the log of the level, the log of the dispersion, the seasonal indices less 1, and the
    departures from the shared response to the inputs.
    """

    attributes: pd.DataFrame  # by id. Without columns, it lists the items that were added
    likes: dict  # by id, the item that it is like
    labels: list[pd.Index]  # by attribute, those that were learned from
    traits: list[Hierarchy]
    like_traits: list[Array]  # each has a row for each of the ``likes``
    inputs: InputModel | None
    usual_level: float  # the log that levels are measured from
    top_level: float  # the largest that was seen, so measured
    density: Array  # at ``SCORES``, of the levels about what their attributes predict

    def describes(self, ids: pd.Index) -> Array:
        return ids.isin(self.attributes.index) | bool(self.labels)

    def priors(self, ids: pd.Index) -> dict[str, Prior]:
        """Give each trait's prior for these items."""
        codes = label_codes(self.attributes, self.labels, ids)
        place = pd.Index(list(self.likes), tupleize_cols=False).get_indexer(ids)
        is_like = place >= 0
        found = {}
        for name, trait, likes in zip(TRAITS, self.traits, self.like_traits, strict=True):
            mean = trait.mean(codes)
            variance = trait.variance(codes)
            mean[is_like] = likes[place[is_like]]
            variance[is_like] = np.minimum(trait.between_items, _LIKE_VARIANCE)
            if name == "level":  # so that the doubt about its log leaves a copy's mean as it is
                mean[is_like] -= variance[is_like].reshape(mean[is_like].shape) / 2
            found[name] = Prior(mean.reshape(len(ids), mean[:1].size), variance)
        return found


def label_codes(attributes: pd.DataFrame, labels: list[pd.Index], ids: pd.Index) -> Array:
    """Number these items' labels for a ``Hierarchy``. The first, 0, is one that all items have."""
    rows = attributes.reindex(ids)
    codes = np.zeros((len(ids), 1 + len(labels)), dtype=np.int64)
    first = 1
    for column, known in enumerate(labels):
        place = known.astype(object).get_indexer(pd.Index(rows.iloc[:, column], dtype=object))
        codes[:, 1 + column] = np.where(place < 0, -1, first + place)
        first += len(known)
    return codes
