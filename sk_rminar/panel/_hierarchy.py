"""Crossed random effects of items' attributes, with variances found by empirical Bayes."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.inputs import shrinkage

_SWEEPS = 6  # of backfitting; more change no forecast by much
_START_VARIANCE = 0.25
# An attribute is dropped unless its labels' mean squared t-statistic exceeds 1 by this over the root
# of their number. Chance alone moves it by the root of 2 over that.
_MARGIN = 1.5
_PRIOR_ITEMS = 0.5  # that the start is worth, so that a few items cannot prove that all are alike
_ITEMS_FOR_VARIANCE = 2000  # which settle the variance between items


class Equations(NamedTuple):
    """Each item's normal equations for some coefficients. Replicates, such as phases, share variances."""

    gram: Array  # by item, replicate, and twice by coefficient
    score: Array  # by item, replicate and coefficient

    @classmethod
    def of_estimates(cls, estimate: Array, precision: Array) -> Self:
        """From estimates of one coefficient, by item and replicate."""
        return cls(precision[..., None, None], (estimate * precision)[..., None])

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.gram[rows], self.score[rows])

    def around(self, mean: Array) -> Self:
        """Give the equations of the departure from this mean."""
        return self._replace(score=self.score - np.einsum("...jk,...k->...j", self.gram, mean))

    def marginal(self, variance: Array) -> Self:
        """Integrate out a departure that has this prior variance."""
        mean, covariance = shrinkage.posterior(self.gram, self.score, variance)
        return type(self)(self.gram - self.gram @ covariance @ self.gram, self.around(mean).score)

    def summed(self, codes: Array, size: int) -> Self:
        """Add up the items by code."""
        sums = [np.zeros((size, *own.shape[1:])) for own in self]
        for total, own in zip(sums, self, strict=True):
            np.add.at(total, codes, own)
        return type(self)(*sums)

    def prior_variance(self, threshold: float, weight: float) -> Array:
        width = self.score.shape[-1]
        flat = self.gram.reshape(-1, width, width), self.score.reshape(-1, width)
        start = np.full(width, _START_VARIANCE)
        thresholds = np.full(width, threshold)
        return shrinkage.prior_variances(*flat, np.arange(width), thresholds, start, weight)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """An item's coefficients are the sum of an effect for each of its labels, and its own departure.

    Labels are numbered through all the attributes. ``codes`` are by item and attribute, and are -1
    for a label that is missing or was not seen.
    """

    effects: Array  # by label, replicate and coefficient
    between_labels: Array  # by attribute and coefficient, the variance of the effects
    between_items: Array  # by coefficient, the variance of the departures

    @classmethod
    def fit(cls, items: Equations, codes: Array, n_labels: int) -> tuple[Self, Array]:
        """Estimate it by backfitting. Also give each item's mean as the other items predict it."""
        shape = items.score.shape[1:]
        effects = np.zeros((n_labels + 1, *shape))  # the last is that of code -1
        between_labels = np.zeros((codes.shape[1], shape[1]))
        between_items = np.full(shape[1], _START_VARIANCE)
        held_out = np.zeros_like(items.score)
        for _ in range(_SWEEPS * bool(shape[1])):
            marginal = items.marginal(between_items)
            held_out = np.zeros_like(items.score)
            for attribute, column in enumerate(codes.T):
                rows = np.flatnonzero(column >= 0)
                if not len(rows):
                    continue
                labels, own = np.unique(column[rows], return_inverse=True)
                effects[labels] = 0
                left = marginal.take(rows).around(effects[codes[rows]].sum(axis=1))
                sums = left.summed(own, len(labels))
                threshold = 1 + _MARGIN / np.sqrt(len(labels) * shape[0])
                variance = between_labels[attribute] = sums.prior_variance(threshold, 0.0)
                effects[labels] = shrinkage.posterior(*sums, variance)[0]
                others = sums.gram[own] - left.gram, sums.score[own] - left.score
                held_out[rows] += shrinkage.posterior(*others, variance)[0]
            # Residuals of a fit to the item itself would make small groups look uniform.
            few = items.around(held_out).take(slice(_ITEMS_FOR_VARIANCE))
            between_items = few.prior_variance(1.0, _PRIOR_ITEMS)
        return cls(effects[:-1], between_labels, between_items), held_out

    def mean(self, codes: Array) -> Array:
        """By item, replicate and coefficient, what its labels predict."""
        total = np.zeros((len(codes), *self.effects.shape[1:]))
        for code in codes.T:
            total[code >= 0] += self.effects[code[code >= 0]]
        return total

    def variance(self, codes: Array) -> Array:
        """By item and coefficient, the variance about that mean."""
        return self.between_items + (codes < 0) @ self.between_labels

    def posterior(self, items: Equations, codes: Array) -> Array:
        """Estimate these items' coefficients, from their labels and their own equations."""
        mean = self.mean(codes)
        return mean + shrinkage.posterior(*items.around(mean), self.between_items)[0]
