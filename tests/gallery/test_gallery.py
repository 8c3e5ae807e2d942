"""Every default forecaster on every shape, with a bound on its loss over that of the true law."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
)
from tests.gallery.shapes import SHAPES, losses, make

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_SEEDS = 3
# From the period that a user would name, for those that do not look for one.
FORECASTERS = {
    "direct": lambda sp: DirectRMINARForecaster(),
    "auto": lambda sp: AutoRMINARForecaster(),
    "rminar": lambda sp: RMINARForecaster(sp=sp),
    "ingarch": lambda sp: INGARCHForecaster(sp=sp),
    "inar": lambda sp: INARForecaster(sp=sp),
    "mthingarch": lambda sp: MthINGARCHForecaster(sp=sp),
    "vector": lambda sp: VectorRMINARForecaster(sp=sp),
}
RECURSIVE = ("rminar", "ingarch", "inar", "mthingarch", "vector")
STRIDES = {"vector": 3, "auto": 2}  # a slow forecaster gets one case in so many


class Bound(NamedTuple):
    """On the worst case of a family."""

    steps: float  # the loss of the steps' quantiles, and the error of their means
    reorder_point: float


def recursive(*bounds):
    return dict(zip(RECURSIVE, bounds, strict=True))


NEAR_TRUTH = Bound(1.1, 1.4)
# By family, the forecasters that cannot come near the truth, and how far they may be from it.
BOUNDS = {
    # An autoregression has no slope, and one that was fitted over a steep line or a launch is near a
    # random walk, whose totals are wide. A reorder point that is too low costs most.
    "trending": recursive((2.2, 12), (2, 17), (1.6, 4.5), (1.5, 9), (2.2, 25)),
    "rising line": recursive((2.7, 17), (2.1, 4.5), (2.2, 9), (1.5, 4.2), (2.7, 17)),
    "falling line": recursive((3.2, 18), (3, 10), (3.2, 18), (4.2, 8.5), (3.2, 18)),
    # Five values tell a new level roughly, and one that a fit with feedback has half followed can pass.
    "step up": dict.fromkeys(RECURSIVE, (2.1, 7)),
    "step down": recursive((2.2, 5), (13, 23), (2.2, 5), (12, 24), (2.2, 5)),
    "old step up": dict.fromkeys(RECURSIVE, (1.4, 4.2)),
    "old step down": dict.fromkeys(RECURSIVE, (1.3, 4.5)) | {"inar": (1.5, 4.5)},
    "fast launch": recursive((2.9, 12), (4.7, 5), (4.2, 58), (4, 4.5), (1.5, 4)),
    "slow launch": recursive((2.6, 16), (1.8, 7.2), (2.9, 4.5), (3, 10.5), (5.8, 34)),
    "daily ending": {"inar": (1.4, 1.4)},
    "outbreak": recursive((5, 21), (3.2, 14), (3.5, 9.7), (3.7, 15), (5, 21)),
    # They use the period that they are given.
    "hidden period": dict.fromkeys(RECURSIVE, (5.5, 5.5)),
    "misleading dates": dict.fromkeys(RECURSIVE, (5.5, 13)),
    # A negative binomial law has too little of its weight on zero.
    "very lumpy": {"ingarch": (1.3, 2), "inar": (1.3, 2)},
}
# Bounds that are missed, with the losses that may not be passed either. These fits are near a random
# walk, whose errors are not clearly one-sided, but which carries the last value's noise and has wide totals.
KNOWN_MISSES = {
    ("slow launch", "vector"): (6.8, 34),
    ("slow launch", "ingarch"): (2.1, 8.3),
    ("rising line", "ingarch"): (2.3, 7.4),
    ("falling line", "inar"): (3.9, 15),
}
# The direct and automatic forecasters allow that a level may move, which the true law knows it will
# not. That costs little in a step, and more in a reorder point.
ADAPTIVE_NEAR_TRUTH = Bound(1.15, 2.3)
ADAPTIVE_BOUNDS = {
    "trending": (1.5, 5),
    "rising line": (2, 5.5),
    "falling line": (1.7, 7),
    "step up": (3.1, 20),
    "step down": (2, 10),
    "old step up": (1.7, 5.2),
    "old step down": (1.2, 6.5),
    "fast launch": (1.8, 13),
    "slow launch": (1.6, 8.3),
    "daily ending": (3.0, 1.8),
    "monthly ending": (1.35, 1.4),
    "outbreak": (2.5, 5.7),
    "hidden period": (1.3, 2.3),
    "sparse": (1.15, 4.3),
}


def bound_of(name, family):
    if name in RECURSIVE:
        return Bound(*BOUNDS.get(family, {}).get(name, NEAR_TRUTH))
    return Bound(*ADAPTIVE_BOUNDS.get(family, ADAPTIVE_NEAR_TRUTH))


def family_of(shape):
    """A wild value must not matter, so its shape is held to the bound of the series that it is in."""
    return shape.split()[-1] if shape.startswith("wild") else shape


@cache
def cases_of(family):
    """Each size and place of a wild value is a draw of its own, so one seed of each is enough."""
    shapes = [shape for shape in SHAPES if family_of(shape) == family]
    seeds = {shape: range(N_SEEDS if shape == family else 1) for shape in shapes}
    return {(shape, seed): make(shape, seed) for shape in shapes for seed in seeds[shape]}


def worst_losses(name, family):
    """The largest losses, as a ``Bound``. Half of the new wild values and returns come in an update."""
    found = []
    cases = list(cases_of(family).values())[:: STRIDES.get(name, 1)]
    for number, case in enumerate(cases):
        is_new = case.odd_step is not None and case.odd_step >= len(case.history) - 7
        found.append(losses(FORECASTERS[name](case.sp), case, n_updated=7 * is_new * (number % 2)))
    quantiles, reorder_point, mean = np.max(found, axis=0)
    return Bound(np.maximum(quantiles, mean), reorder_point)


@pytest.mark.parametrize("name", FORECASTERS)
@pytest.mark.parametrize("family", dict.fromkeys(map(family_of, SHAPES)))
def test_the_loss_is_within_its_bound(family, name, request):
    found = worst_losses(name, family)
    bound = bound_of(name, family)
    if missed := KNOWN_MISSES.get((family, name)):
        assert np.less_equal(found, missed).all()
        request.applymarker(pytest.mark.xfail(reason=f"{found}, against {bound}", strict=True))
    assert found.steps <= bound.steps
    assert found.reorder_point <= bound.reorder_point
