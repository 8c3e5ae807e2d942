"""What happened to each series, as a table and as warnings."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.history import Mark
from sk_rminar._data.ids import argsort_ids, first_id
from sk_rminar._data.outliers import Outliers
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar._warnings import warn
from sk_rminar.panel._borrowing import MOSTLY_BORROWED, borrowed_share
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._reading import SkipReasons
from sk_rminar.panel._strays import lone_strays, new_strays

Notices = dict[str, tuple[int, Any]]  # by remark, the number of series and one of them

_COUNTS = ["n_obs", "n_stockouts", "n_returns", "n_outliers"]
_AHEAD = "its last row is far beyond those of the other series. Check its dates."
_SIGNED = (
    "it has negative values, so it is not forecast as counts. returns='clip' sets them to zero."
)
_REAL = "it has values that are not whole, so it is not forecast as counts."
_CARRIED = (
    "times without a row took the regressors of the rows around them, which understates the "
    "effects on slow sellers. Pass X to give their own."
)
_STRAY = (
    "the regressor {!r} has a new value far outside its earlier ones. If that is a mistake, send the "
    "row again: until then it may move the forecasts."
)
_SOLD_OUT = "it sold out at most times with a sale, so its demand is little more than a guess."
_MOSTLY_SOLD_OUT = 0.8  # of a series' sales on stock-outs, above which the rest say too little


def _problems(part: Part, shared: SharedState) -> dict[str, Array]:
    """Map each remark about the fit or the data to flags of the series that it is true of."""
    history = part.history
    n = len(part.late)
    own = borrowed_share(part, shared.peers) <= MOSTLY_BORROWED
    reasons = report.reasons(part.ensemble)
    own &= _first_weight(part) > 0
    found = {
        f"the fit falls back to a constant mean ({why}).": own & (reasons == why)
        for why in report.REASONS.values()
    }
    found |= {text: own & series for text, series in report.troubles(part.ensemble).items()}
    cut_off = history.marks.take((history.marks.sold > 0) & (history.marks.available == 0))
    n_sales = series_stats(history.panel.batch).n_nonzero if len(cut_off) else np.zeros(n)
    return found | {
        _CARRIED: history.marks.count(Mark.CARRIED, n) > 0,
        _SOLD_OUT: cut_off.count(Mark.STOCKOUT, n) > _MOSTLY_SOLD_OUT * n_sales,
        _AHEAD: history.panel.last > shared.latest,
        **_outlier_remark(part, part.outliers),
    }


def _outlier_remark(part: Part, found: Outliers) -> dict[str, Array]:
    text = f"it has an outlier. {part.ensemble.members[0].outlier_note}"
    return {text: np.bincount(found.window, minlength=len(part.late)) > 0}


def _first_weight(part: Part) -> Array:
    """Give each series' weight on the member that its status describes: the recursive one."""
    return part.ensemble.weight_of(type(part.ensemble.members[0]))


def _notices(part: Part, remarks: dict[str, Array]) -> Notices:
    ids = part.history.panel.labels
    return {text: (int(s.sum()), first_id(ids[s])) for text, s in remarks.items() if s.any()}


def _signed(part: Part) -> Array:
    """Flag the series whose negative values are forecast as such."""
    found = ~part.ensemble.by_series(lambda fit: fit.non_negative)
    rows = np.flatnonzero(found)
    found[rows] = series_stats(part.panel.batch.take(rows)).n_negative > 0
    return found


def fit_notices(part: Part, shared: SharedState, config: PanelConfig) -> Notices:
    return _notices(part, _problems(part, shared) | {_SIGNED: _signed(part) & config.infers_sign})


def regressor_notices(part: Part, old: Part | None = None) -> Notices:
    """Count the series with a regressor far outside its past: since ``old``, or else still unconfirmed."""
    encoder = part.panel.encoder
    if not part.panel.exog.size or (old and old.panel.encoder.names != encoder.names):
        return {}
    strays = new_strays(part.history, old.panel) if old else ~np.isnan(lone_strays(part.history))
    found = zip(encoder.levels, strays.T, strict=True)
    return _notices(part, {_STRAY.format(name): series for name, series in found})


def update_notices(
    part: Part, old: Part | None, shared: SharedState, config: PanelConfig
) -> Notices:
    """Count the remarks that an update has brought to a part."""
    remarks = {_AHEAD: part.panel.last > shared.latest}
    remarks |= _outlier_remark(part, report.new_points(part.outliers, part, old))
    was_counts = np.zeros(0, dtype=bool) if old is None else _is_counts(old)
    n_new = len(part.late) - len(was_counts)
    rows = np.flatnonzero(np.pad(was_counts, (0, n_new), constant_values=True) & ~_is_counts(part))
    stats = series_stats(part.history.panel.batch.take(rows))
    is_real = ~stats.is_integer & ~stats.signed & (rows < len(was_counts))
    for text, found in ((_SIGNED, stats.signed & config.infers_sign), (_REAL, is_real)):
        remarks[text] = np.isin(np.arange(len(part.late)), rows[found])
    return _notices(part, remarks)


def _is_counts(part: Part) -> Array:
    return part.ensemble.by_series(lambda fit: fit.non_negative & fit.is_integer)


def warn_about(parts: list[Notices], refused: SkipReasons, more: str = " See report_.") -> None:
    """Give one warning for the skipped series and the remarks of all the parts."""
    sentences = []
    for label, why in list(refused.items())[:1]:
        sentences.append(
            f"The rows of {len(refused):,} series were skipped (first {label!r}): {why}"
        )
    for text in dict.fromkeys(text for part in parts for text in part):
        found = [part[text] for part in parts if text in part]
        sentences.append(f"In {sum(n for n, _ in found):,} series (first {found[0][1]!r}) {text}")
    if sentences:
        warn(" ".join(sentences) + more)


def _models(part: Part, name: str) -> Array:
    """Describe each series' model in words, for the report."""
    out = np.full(len(part.late), name, dtype=object)
    weight = _first_weight(part)
    for member in part.ensemble.members:
        if isinstance(member, RecursiveMember) and member.choice is not None:
            options = dict(member.choice.params)
            family = options.pop("model", "rminar")
            out[member.rows] = f"{family}({', '.join(f'{k}={v!r}' for k, v in options.items())})"
    for share in np.unique(weight[weight < 1]):
        rows = weight == share
        out[rows] = f"{1 - share:.2f} direct + {share:.2f} " + out[rows] if share else "direct"
    return out


def part_report(part: Part, shared: SharedState, name: str) -> pd.DataFrame:
    """Make one part's rows of ``report_``."""
    history = part.history
    n = len(part.late)
    panel = history.panel
    share = borrowed_share(part, shared.peers)
    borrows = share > MOSTLY_BORROWED
    models = np.where(share == 1, "pool", _models(part, name))
    for row in np.flatnonzero((share > 0) & (share < 1)):
        models[row] = f"{share[row]:.2f} pool + {1 - share[row]:.2f} ({models[row]})"
    stopped = history.stopped(shared.latest) & ~history.retired
    stats = series_stats(panel.batch)
    stockouts = history.marks.count(Mark.STOCKOUT, n)
    clipped = history.marks.count(Mark.RETURN, n)
    has_negative = stats.n_negative > 0
    signed = _signed(part)
    troubles = _problems(part, shared)
    remarks = {
        "it was retired, so it is not forecast until it has a sale again.": history.retired,
        "it has had no row for so long that it is not forecast from the catalogue's date.": stopped,
        "it was added, and has had no row yet.": history.waiting,
        "it has too little history, so it borrows from the other series.": borrows,
        "it came after the last full fit.": part.late,
        "the last update restated its past.": history.restated,
        "its returns were set to zero.": clipped > 0,
        "its few negative values are read as returns, and so as zero.": has_negative & ~signed,
        "its demand on stock-outs was estimated, or left unknown.": stockouts > 0,
        _SIGNED: signed,
        _REAL: ~stats.is_integer & ~has_negative,
    }
    reason = np.full(n, "", dtype=object)
    for text, series in (remarks | troubles).items():
        reason[series] += text[0].upper() + text[1:] + " "
    fell_back = np.any(list(troubles.values())[: len(report.REASONS)], axis=0)
    statuses = {
        "retired": history.retired,
        "stopped": stopped,
        "borrowed": borrows,
        "fallback": fell_back,
        "new": part.late,
    }
    columns = {
        "status": np.select(list(statuses.values()), list(statuses), "ok"),
        "model": models,
        "last_row": panel.calendar.times_at(history.last_row),
        "n_obs": stats.n_known,
        "n_stockouts": stockouts,
        "n_returns": clipped + stats.n_negative,
        "reason": [text.strip() for text in reason],
        **{name: column.array for name, column in report.outlier_table(part).items()},
    }
    return pd.DataFrame(columns).set_axis(panel.labels)


def whole_report(parts: list[pd.DataFrame], refused: SkipReasons, id_col: Any) -> pd.DataFrame:
    """Join the parts' reports, add the skipped series, and sort by id."""
    table = pd.concat(parts)
    if refused:
        ids = pd.Index(list(refused), tupleize_cols=False)
        if len(absent := ids[~ids.isin(table.index)]):
            table = table.reindex(table.index.append(absent))
            table[_COUNTS] = table[_COUNTS].fillna(0).astype(np.int64)
            table["model"] = table["model"].fillna("")
        at = table.index.get_indexer(ids)
        table.iloc[at, table.columns.get_loc("status")] = "skipped"
        table.iloc[at, table.columns.get_loc("reason")] = list(refused.values())
    return table.iloc[argsort_ids(table.index)].rename_axis(id_col)
