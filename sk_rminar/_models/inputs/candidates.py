"""The terms that a fit tries. Shrinkage then removes those that the data do not support."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.inputs.days import ANY_DATE
from sk_rminar._models.inputs.terms import HARMONICS, Basis, Design, Term, Week
from sk_rminar._models.inputs.working import WorkingRegression
from sk_rminar._spec.effects import CalendarEffect

_KNOTS = (0.1, 0.35, 0.65, 0.9)  # quantiles at which an effect may bend
_LAGS = ((1, 1), (2, 7))  # over which it may linger
# Within a day, the first of those spans is this long, and the second the rest of the day.
_HOURS = 3
_LEAST_CONTRAST = 0.07  # of a day off with the usual day, on the scale of the effects
_SHORTEST_WEEK = 5
_LONGEST_WEEK = 7


def with_other_days(week: Week, work: WorkingRegression) -> Week:
    """Find the two days that are least like the week's others, and the most usual day."""
    if not _SHORTEST_WEEK <= week.n_days <= _LONGEST_WEEK:
        return week
    days = work.profile.reshape(-1, week.n_days, week.day)
    distance = np.abs(days - np.median(days, axis=1, keepdims=True)).mean(axis=2)
    distance = np.average(distance, axis=0, weights=work.series_weight)
    if distance.max() < _LEAST_CONTRAST:
        return week
    return replace(week, other_days=tuple(np.argsort(-distance)[[0, 1, -1]].tolist()))


def _modifiers(week: Week) -> list[str]:
    """What a flag may be multiplied by: it may make the day like a day off, and reshape its hours."""
    of_days = ["day_off", "other_day_off"] * bool(week.other_days)
    return of_days + ["midnight", *HARMONICS] * (week.day > len(HARMONICS))


def further_terms(design: Design, numbers: Array) -> tuple[Term, ...]:
    """Beside each of these regressors' sources itself: its lags, and its hinges or a flag's modifiers."""
    basis = design.basis
    terms = []
    for j, x in zip(numbers.tolist(), design.sources(numbers), strict=True):
        source = basis.sources[j]
        if source.transform != "blank" and x.any():
            modified = [Term(j, modifier=name) for name in _modifiers(basis.week)]
            terms += _lagged(j, basis.week) + (modified if source.is_flag else _hinges(j, x))
    return tuple(terms)


def calendar_terms(effect: CalendarEffect, first: int, week: Week) -> tuple[Term, ...]:
    """Its first column is a flag like any other. The rest only move a day toward a day off, or on."""
    terms = [Term(first, modifier=name) for name in (None, *_modifiers(week))]
    terms *= effect.names[0] != ANY_DATE
    for source, name in enumerate(effect.names[1:], first + 1):
        toward = Term(source, modifier="workday" if name == "workday" else "day_off")
        terms += [Term(source), *[toward] * bool(week.other_days)]
    return tuple(terms)


def is_main(basis: Basis) -> Array:
    """By term, whether it is a source itself, or its move toward a day off."""
    plain = [
        term in (Term(term.source), Term(term.source, modifier="day_off")) for term in basis.terms
    ]
    return np.array(plain, dtype=bool)


def _hinges(source: int, x: Array) -> list[Term]:
    knots = np.unique(np.quantile(x[x != 0], _KNOTS, method="lower"))
    return [Term(source, knot) for knot in knots[(x.min() < knots) & (knots < x.max())].tolist()]


def _lagged(source: int, week: Week) -> list[Term]:
    spans = (
        ((1, _HOURS), (_HOURS + 1, week.day), (week.day, week.day)) if week.day > _HOURS else _LAGS
    )
    return [Term(source, None, *span) for span in spans]


def groups_of(basis: Basis) -> Array:
    """By term, the number of its group, which has one penalty.

    A regressor's hinges go together, and its harmonics. So do all the terms of a rare kind of day:
    if it has only fallen on weekdays, it is not known which of them holds on a Sunday.
    """
    is_rare = ~np.isin(basis.source_of, basis.first_sources) & (
        basis.source_of >= len(basis.sources)
    )
    keys = [
        t.source
        if rare
        else (t.source, t.knot is None, t.first_lag, t.modifier in HARMONICS or t.modifier)
        for t, rare in zip(basis.terms, is_rare, strict=True)
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys], dtype=np.int64)
