"""Finding the dates that have stood out in each year or month."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special, stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import dates, day_numbers, weekday
from sk_rminar._models.inputs.days import ANY_DATE, DaySets, easter_days
from sk_rminar._models.inputs.shrinkage import TINY
from sk_rminar._models.inputs.working import WorkingRegression
from sk_rminar._spec.effects.holiday_lists import years_around

_MOST_DATES = 30
_LEAST_DAYS = 90  # of data: three months
_MOST_DAYS = 100_000
# A rule's evidence is the sum of its days' normal scores by rank, over its standard deviation. So a
# single burst counts for little, however large. Of the 3,000 rules, chance passes one in fifty fits.
_FIRST_EVIDENCE = 4.3
_FURTHER_EVIDENCE = 3.5  # data with one special date usually have more
_LEAST_SIZE = 1.5  # of its mean residual, in a usual day's standard deviations
# The share of a rule's gain that a rival has, and of the rival's days that they share.
_RIVAL = 0.85
_LEAST_WEIGHT = 0.2  # a lighter day, such as a closed Sunday, shows nothing
_OUTLYING = 3.0  # so large a residual is kept out of the level around it
_MAD = 1.4826  # standard deviations in a median absolute deviation
_EASTER_REACH = 63  # days: from carnival to Corpus Christi
_WAVE_WEEKS = 5  # a week must stand out from so many, or a winter's wave would pass for Lent
_LAST_DAYS = 3  # of a month, that are counted from its end
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_ORDINALS = ("1st", "2nd", "3rd", "4th", "5th", "last")


class Family(NamedTuple):
    """Rules of one kind, such as the dates of the year."""

    keys: Callable[[pd.DatetimeIndex], Array]  # by day; -1 for none
    name: Callable[[int], str]
    runs: tuple[tuple[int, int], ...]  # each a delay after the key's day, and a length


class Rule(NamedTuple):
    """The runs of days that start at some delay after each day with this key."""

    family: Family
    key: int
    delay: int
    length: int

    @property
    def name(self) -> str:
        delay = f"{self.delay:+d}" if self.delay else ""
        return (
            self.family.name(self.key)
            + delay
            + (f", {self.length} days" if self.length > 1 else "")
        )

    def covers(self, keys: Array) -> Array:
        """By day, given the family's keys of consecutive days."""
        starts = np.roll(keys == self.key, self.delay)
        return np.convolve(starts, np.ones(self.length))[: len(keys)] > 0


def _easter_keys(days: pd.DatetimeIndex) -> Array:
    first = int(days.year.min())
    offset = day_numbers(days) - easter_days(range(first, days.year.max() + 1))[days.year - first]
    return np.where(np.abs(offset) <= _EASTER_REACH, offset + _EASTER_REACH, -1)


def _weekday_keys(days: pd.DatetimeIndex, ordinal: Array | int) -> Array:
    return ((days.month - 1) * 7 + days.dayofweek) * len(_ORDINALS) + ordinal


def _weekday_name(key: int) -> str:
    place, ordinal = divmod(key, len(_ORDINALS))
    return f"{_ORDINALS[ordinal]} {_WEEKDAYS[place % 7]} of {_MONTHS[place // 7]}"


def _days_left(days: pd.DatetimeIndex) -> Array:
    return np.asarray(days.days_in_month - days.day)


_RUNS = ((0, 1), (0, 3), (0, 7))
_WEEKDAY_RUNS = ((0, 1), (1, 1), (-1, 1), (0, 3), (-2, 3))
_EASTER = Family(_easter_keys, lambda key: f"Easter{key - _EASTER_REACH:+d}", _RUNS)
_FAMILIES = (
    Family(lambda d: (d.month - 1) * 32 + d.day, lambda k: f"{k % 32} {_MONTHS[k // 32]}", _RUNS),
    _EASTER,
    Family(lambda d: _weekday_keys(d, (d.day - 1) // 7), _weekday_name, _WEEKDAY_RUNS),
    Family(
        lambda d: np.where(_days_left(d) < 7, _weekday_keys(d, 5), -1), _weekday_name, _WEEKDAY_RUNS
    ),
    Family(lambda d: d.day, "day {} of the month".format, _RUNS[:2]),
    Family(
        lambda d: np.where(_days_left(d) < _LAST_DAYS, _days_left(d), -1),
        "month's end-{}".format,
        _RUNS[:1],
    ),
)


def may_have_dates(batch: Batch) -> bool:
    """Whether its steps are weeks or at most days, and it has some months of them."""
    ends = np.array([batch.first_step.min(), (batch.first_step + batch.length).max()])
    if (spans := batch.context.calendar.spans(ends)) is None:
        return False
    first, last = (span.astype(np.int64) for span in spans)
    return last[0] - first[0] + 1 in (1, 7) and _LEAST_DAYS <= last[1] - first[0] <= _MOST_DAYS


def special_dates(work: WorkingRegression, effect: Array, calendar: Calendar) -> DaySets | None:
    """The dates whose residuals under these effects have gone the same way each time.

    A week stands for its Sunday, and is searched for Easter alone: its season has the fixed dates.
    """
    first, last = (span.astype(np.int64) for span in calendar.spans(work.steps))  # type: ignore[union-attr]
    stride = int(last[0] - first[0]) + 1
    day = last - (weekday(last) + 1) % 7 * (stride == 7)
    residual, weight = _daily_residuals(work, effect, ((day - day[0]) // stride)[work.place])
    families: Sequence[Family] = _FAMILIES
    if stride > 1:
        families = [_EASTER._replace(runs=_RUNS[:1])]
        residual = residual - ndimage.median_filter(residual, _WAVE_WEEKS)
    seen = pd.DatetimeIndex(dates(day[0] + stride * np.arange(len(weight))))
    groups = _search(residual, weight, seen, families)
    if not groups:
        return None
    years = years_around(calendar)
    days = pd.date_range(f"{years[0]}-01-01", f"{years[-1]}-12-31", unit="s")
    keys = {
        family: family.keys(days) for family in {rule.family for rules in groups for rule in rules}
    }
    numbers = day_numbers(days)
    found = {
        f"date[{rules[0].name}]": [numbers[rule.covers(keys[rule.family])] for rule in rules]
        for rules in groups
    }
    listed = {name: np.concatenate(own) for name, own in found.items()}
    any_date = np.unique(np.concatenate(list(listed.values())))
    return DaySets.of({ANY_DATE: any_date} | listed, n_rules=(1, *map(len, found.values())))


def _daily_residuals(work: WorkingRegression, effect: Array, day: Array) -> tuple[Array, Array]:
    """By day, the series' mean residual, and its weight, which is 1 on a usual day."""
    outlying = np.zeros(day.max() + 1)
    for _ in range(2):
        work.renew(effect + outlying[day], is_far=True)
        each = work.weight
        weight = np.bincount(day, each)
        residual = outlying + np.bincount(day, each * work.residual) / (weight + TINY)
        if not outlying.any():
            first_weight = weight / np.median(weight[weight > 0]) if weight.any() else weight
            scores = residual * np.sqrt(first_weight)
            outlying = residual * (np.abs(scores) > _OUTLYING * _spread(scores, weight))
    return residual, np.minimum(first_weight, 1)


def _spread(scores: Array, weight: Array) -> float:
    seen = scores[weight > 0]
    return _MAD * float(np.median(np.abs(seen - np.median(seen)))) if len(seen) else 0.0


def _search(
    residual: Array, weight: Array, days: pd.DatetimeIndex, families: Sequence[Family]
) -> list[list[Rule]]:
    """Take the rule with evidence that most lowers the absolute residuals, again and again.

    Each comes with its rivals, which have picked much the same days so far, but may part in future.
    """
    residual = residual - np.median(residual[weight > 0]) if weight.any() else residual
    least = _LEAST_SIZE * _spread(residual * np.sqrt(weight), weight)
    keys = {family: np.asarray(family.keys(days)) for family in families}
    groups: list[list[Rule]] = []
    if not any(_with_evidence(residual, weight, keys, _FIRST_EVIDENCE)):
        return groups

    @cache
    def covered_by(rule: Rule) -> Array:
        return rule.covers(keys[rule.family]) & (weight > _LEAST_WEIGHT)

    while len(groups) < _MOST_DATES:
        taken = {rule for own in groups for rule in own}
        candidates = _with_evidence(residual, weight, keys, _FURTHER_EVIDENCE)
        rules = [rule for rule in candidates if rule not in taken and covered_by(rule).any()]
        covered = np.array([covered_by(rule) for rule in rules]).reshape(-1, len(weight))
        place, day = np.nonzero(covered)
        effects = pd.Series(residual[day]).groupby(place).median().to_numpy()
        if not (np.abs(effects) > least).any():
            break
        saved = np.abs(residual[day]) - np.abs(residual[day] - effects[place])
        gains = np.bincount(place, saved * weight[day])
        best = int(np.argmax(gains * (np.abs(effects) > least)))
        in_common = np.bincount(place, covered[best, day]) / np.bincount(place)
        is_rival = (gains >= _RIVAL * gains[best]) & (in_common >= _RIVAL)
        rivals = sorted(
            {best, *np.flatnonzero(is_rival)}, key=lambda k: (abs(rules[k].delay), -gains[k])
        )
        by_family: dict[Family, Rule] = {}
        for k in rivals:  # the plainest of each
            by_family.setdefault(rules[k].family, rules[k])
        groups.append(list(by_family.values()))
        residual = residual - effects[best] * covered[best]
    return groups


def _with_evidence(
    residual: Array, weight: Array, keys: dict[Family, Array], least: float
) -> Iterator[Rule]:
    lengths = {length for family in keys for _, length in family.runs}
    runs = {length: _run_scores(residual, weight, length) for length in lengths}
    for family, own in keys.items():
        for delay, length in family.runs:
            bins = np.roll(own, delay) + 1
            score, variance = (np.bincount(bins, sums)[1:] for sums in runs[length])
            for key in np.flatnonzero(score**2 > least**2 * variance).tolist():
                yield Rule(family, key, delay, length)


def _run_scores(residual: Array, weight: Array, length: int) -> tuple[Array, Array]:
    """For the run from each day, the weighted normal score of its residuals' rank, and the variance of that."""
    total, mass = (
        np.convolve(v, np.ones(length))[length - 1 :] for v in (weight * residual, weight)
    )
    seen = mass > 0
    score = np.zeros(len(mass))
    score[seen] = special.ndtri(
        (stats.rankdata(total[seen] / np.sqrt(mass[seen])) - 0.5) / seen.sum()
    )
    return score * np.sqrt(mass / length), mass / length
