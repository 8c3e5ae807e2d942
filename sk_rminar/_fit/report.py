"""What the user must be told about a fit or a forecast."""

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import series_stats
from sk_rminar._data.ids import first_id
from sk_rminar._data.outliers import Outliers, find_returns
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._forecast.predictive import Predictive
from sk_rminar._warnings import warn

REASONS = {
    Status.CONSTANT: "constant",
    Status.TOO_SHORT: "too short for the model",
    Status.SIGNED: "negative values, which the model cannot have",
    Status.FAILED: "the estimates were not finite",
    Status.EMPTY: "no known value, so its forecast is NaN",
}
_NOT_CONVERGED = "the fit did not converge. Use fewer terms, or raise any max_iter or tol."
_LISTED = "a fitted forecaster lists them in fallbacks_"
_RETURNS = (
    "Forecasts read rare negative values among counts as returns, and so as zero. If y is signed, "
    'use support="integers", as in RMINARForecaster.'
)
_LARGE_RETURN = 2.0  # Poisson standard deviations above the mean of the positive values
_IMPLAUSIBLE = 50.0  # times the largest value seen: beyond what an outbreak's far quantiles need
STRAY_FRACTIONS = 0.25  # of the values that are not zero; rates, and even halves, have more


def reasons(ensemble: Ensemble) -> Array:
    """By series, why it fell back to a constant mean; empty if it did not."""
    return np.array([REASONS.get(status, "") for status in Status], dtype=object)[ensemble.status]


def fallback_table(ensemble: Ensemble, labels: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({"reason": reasons(ensemble), "n_obs": ensemble.n_known}, labels)
    return table[table["reason"] != ""]


def _unconverged(ensemble: Ensemble) -> Array:
    """By series, whether a member that has weight did not converge."""
    out = np.zeros(len(ensemble), dtype=bool)
    for member in ensemble.members:
        out[member.rows] |= (member.fit.status == Status.NOT_CONVERGED) & (member.weight > 0)
    return out


def troubles(ensemble: Ensemble) -> dict[str, Array]:
    """By warning other than a fallback, the series that it is true of."""
    flags = {_NOT_CONVERGED: _unconverged(ensemble)}
    for member in ensemble.members:
        for text, series in member.troubles().items():
            flags.setdefault(text, np.zeros(len(ensemble), dtype=bool))[member.rows] |= series
    return flags


def fit_notes(ensemble: Ensemble, labels: pd.Index | None, advice: str = _LISTED) -> list[str]:
    """One sentence for each kind of trouble. ``labels`` is None for a lone series."""
    status = ensemble.status
    if labels is None:
        fallback = "the series is too short for a model, so the fit falls back to its mean."
        flags = {fallback: status > Status.CONSTANT} | troubles(ensemble)
        return [text[0].upper() + text[1:] for text, series in flags.items() if series.any()]
    why = ", ".join(REASONS[Status(s)] for s in np.unique(status) if s in REASONS)
    fallback = f"the fit falls back to a constant mean ({why}); {advice}."
    return [
        f"In {series.sum():,} of {len(series):,} series (first {first_id(labels[series])!r}) {text}"
        for text, series in ({fallback: status >= Status.CONSTANT} | troubles(ensemble)).items()
        if series.any()
    ]


def warn_about_fit(ensemble: Ensemble, labels: pd.Index | None, advice: str = _LISTED) -> None:
    if notes := fit_notes(ensemble, labels, advice):
        converged = not _unconverged(ensemble).any()
        warn(" ".join(notes), UserWarning if converged else ConvergenceWarning)


def outlier_table(part: Part) -> pd.DataFrame:
    """By series, the number of its outliers, and the time and the value of the latest."""
    batch = part.panel.batch
    found = part.outliers
    latest = found.take(np.diff(found.window, append=-1) != 0)
    columns = {
        "last_outlier": batch.context.calendar.times_at(
            batch.first_step[latest.window] + latest.position
        ),
        "last_outlier_value": latest.values(batch),
    }
    table = pd.DataFrame(columns, latest.window).reindex(range(len(batch)))
    table.insert(0, "n_outliers", np.bincount(found.window, minlength=len(batch)))
    return table.set_axis(part.panel.labels)


def new_points(found: Outliers, part: Part, old: Part | None) -> Outliers:
    """Those of these points that an update has brought: values that the ``old`` part did not have."""
    if old is None or not len(found.window):
        return found
    batch = part.panel.batch
    before = old.panel.batch
    same = old.panel.labels.get_indexer(part.panel.labels[found.window])
    position = found.position + batch.first_step[found.window] - before.first_step[same]
    was_known = (same >= 0) & (position >= 0) & (position < before.length[same])
    was = before.values.take(before.start[same] + position, mode="clip")
    return found.take(~was_known | (was != found.values(batch)))


def _describe(part: Part, found: Outliers, noun: str, rest: str) -> list[str]:
    if not (count := len(found.window)):
        return []
    batch = part.panel.batch
    latest = np.argmax(batch.first_step[found.window] + found.position)
    value = part.panel.value_at(int(batch.start[found.window[latest]] + found.position[latest]))
    what = f"{noun}," if count == 1 else f"{count:,} {noun.partition(' ')[2]}s, the latest"
    return [f"y has {what} {value}. {rest}"]


def _returns(part: Part) -> Outliers:
    return find_returns(part.panel.batch, part.ensemble.by_series(lambda fit: fit.non_negative))


def value_notes(part: Part, row: int | None = None) -> list[str]:
    """A sentence each on the outliers and the returns of one series, or of all, if there are any."""
    outliers, returns = (
        found if row is None else found.take(found.window == row)
        for found in (part.outliers, _returns(part))
    )
    notes = _describe(part, outliers, "an outlier", part.ensemble.members[0].outlier_note)
    return notes + _describe(part, returns, "a negative value", _RETURNS)


def warn_about_values(part: Part, old: Part | None = None) -> None:
    """Warn of new outliers, and of a lone series' new returns that are clearly above its mean sale."""
    advice = f"{part.ensemble.members[0].outlier_note} If it is a mistake, correct it or replace it with NaN."
    notes = _describe(part, new_points(part.outliers, part, old), "an outlier", advice)
    batch = part.panel.batch
    if part.panel.is_single and len((found := new_points(_returns(part), part, old)).window):
        sale = batch.values[batch.values > 0].mean()
        large = found.take(-found.values(batch) > sale + _LARGE_RETURN * np.sqrt(sale))
        notes += _describe(part, large, "a large negative value", _RETURNS)
    for note in notes:
        warn(note)


def warn_about_fractions(part: Part) -> None:
    """Name a fraction among counts, such as an interpolated value, since it changes the kind of law."""
    batch = part.panel.batch
    rows = np.flatnonzero(~part.ensemble.by_series(lambda fit: fit.is_integer))
    ends = batch.values[np.c_[batch.start, batch.stop - 1][rows]]
    rows = rows[~(ends % 1 > 0).all(axis=1)]  # which spares real-valued series the scan
    at = ragged_range(batch.start[rows], batch.length[rows])
    at = at[batch.values[at] % 1 > 0]
    series, first, count = np.unique(batch.stop.searchsorted(at, "right"), True, return_counts=True)
    is_stray = count <= STRAY_FRACTIONS * series_stats(batch.take(series)).n_nonzero
    for place in at[first[is_stray]][:1]:
        warn(
            f"y has {part.panel.value_at(int(place))} among whole numbers, so that series is forecast "
            "as real values, which need not be whole and may be negative. For counts, round it or use NaN."
        )


def check_laws(ensemble: Ensemble, single: bool) -> None:
    """Refuse a lone RMINAR series without the structural law that was asked for; warn of any other."""
    for missing in filter(None, (member.missing_law() for member in ensemble.members)):
        series, cause, fatal = missing
        if single and fatal:
            raise ValueError(
                f"{cause} Use distribution='moment', or a tie such as variance='poisson'."
            )
        warn(f"{series.sum():,} series use the two-moment law, not the structural one. {cause}")


def warn_if_not_finite(values: Array, what: str) -> None:
    if not np.isfinite(values).all():
        warn(
            f"Some forecast {what} are infinite or NaN: a series has no known value, or its model "
            "grows so fast that they overflow. Use a shorter horizon, or quantiles."
        )


def warn_if_implausible(
    forecast: Predictive, values: Array, what: str, exempt: Array | bool = False
) -> None:
    """Judge the forecast itself: ``values``, by case, against the largest that each series has had."""
    request = forecast.request
    size = np.abs(values).reshape(len(request), -1).max(axis=1, initial=0.0)
    size = np.where(exempt, 0.0, size)
    batch = request.history
    last = np.abs(batch.values.take(batch.stop - 1, mode="clip"))
    cases = np.flatnonzero(np.isfinite(size) & (size > _IMPLAUSIBLE * np.fmax(last, 1)))
    if not len(cases := cases[batch.length[cases] > 0]):
        return
    start = batch.start[cases]
    length = batch.length[cases]
    seen = np.fmax.reduceat(
        np.abs(batch.values[ragged_range(start, length)]), np.cumsum(length) - length
    )
    growth = size[cases] / np.fmax(seen, 1)
    if (far := growth > _IMPLAUSIBLE).any():
        warn(
            f"The forecast {what} of {far.sum():,} series reach up to {growth.max():.3g} times the largest value seen. "
            "Check any future regressors, or use a shorter horizon. Steep growth or a few spikes can also "
            "give such forecasts, above all in a recursive model."
        )
