"""What the data decide where the options leave it open: seasons, a trend and the variance."""

from operator import itemgetter

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, SeriesStats
from sk_rminar._models.recursive.forecasting.explanation import columns_titled
from sk_rminar._models.vector.equations import lagged, moving_averages
from sk_rminar._models.vector.estimation import PILOT_TOL, estimate
from sk_rminar._models.vector.grid import AlignedBatch, known_mean
from sk_rminar._models.vector.inference import VectorInference
from sk_rminar._models.vector.options import build_spec
from sk_rminar._models.vector.spec import VectorSpec
from sk_rminar._spec.effects.season import Season, read_periods
from sk_rminar._spec.families import Options

_SCREENED_SERIES = 200  # evenly spaced; the panel's total has all of them
_DISCOUNTS = (0.0, 0.5, 0.85)  # of the own past, so that persistence is not read as a season
_RIDGE = 1e-9  # on a unit diagonal, so that a constant or repeated column explains nothing
# A trend is tried on so many steps and cycles of a season. Without cycles to compare, one outbreak
# or a persistent level looks like one.
_TREND_STEPS = 100
_TREND_CYCLES = 3
_DOUBT = 2.0  # a smaller difference in BIC is hardly evidence, so the model's own fit decides
_SHORT_GAIN = 12.0  # as it does up to this gain, which a persistent level reaches in fewer cycles


def _gains(values: Array, controls: list[Array], columns: Array, is_short: bool = False) -> Array:
    """What the first 0, 1, 2, ... ``columns`` gain by BIC.

    It is the most of the gains in the total, which is ``values[0]``, the average series and the best.
    """
    known = ~np.isnan(values)
    parts = [*controls, columns, np.nan_to_num(values)[:, None]]
    table = np.hstack([np.broadcast_to(p, (len(values), *p.shape[-2:])) for p in parts])
    table *= known[:, None]
    norms = np.linalg.norm(table, axis=2, keepdims=True)
    table /= np.where(norms > 0, norms, 1.0)
    gram = table @ table.swapaxes(1, 2) + _RIDGE * np.eye(table.shape[1])
    # The factor's last row has what each column explains beyond those before it.
    squares = np.linalg.cholesky(gram)[:, -1, -1 - len(columns) :] ** 2
    unexplained = squares[:, ::-1].cumsum(axis=1)[:, ::-1]
    degrees = known.sum(axis=1, keepdims=True) - np.arange(table.shape[1])[-1 - len(columns) :]
    ratios = np.maximum(degrees, 0) * np.log(unexplained[:, :1] / unexplained)
    n = len(values) - 1
    k = np.arange(len(columns) + 1)
    penalty = np.log(values.shape[1])
    # Chance averages out over series, so there the penalty falls toward that of AIC.
    average = ratios[1:].mean(axis=0) - k * (2 + max(penalty - 2, 0) / np.sqrt(n))
    # In few cycles a persistent level doubles what the best of many series gains by chance.
    any_one = ratios[1:].max(axis=0) - k * (penalty + (1 + is_short) * np.log(n))
    return np.max([ratios[0] - k * penalty, average, any_one], axis=0)


def _screened(spec: VectorSpec, grid: AlignedBatch) -> tuple[Array, list[Array]]:
    """The asinh of the total and of some series, with what explains them besides seasons."""
    design = grid.design(spec, grid.centres(spec, False))
    x = np.where(design.closed, np.nan, grid.y / design.exposure)
    if not spec.non_negative:
        x -= known_mean(x, 1)[:, None]
        spread = known_mean(np.abs(x), 1)[:, None]
        x /= np.where(spread > 0, spread, 1.0)
    rows = slice(None, None, -(-len(x) // _SCREENED_SERIES))
    total = np.where(np.isnan(x).all(axis=0), np.nan, known_mean(x, 0) * np.sqrt(len(x)))
    values = np.arcsinh(np.vstack([total, x[rows]]))
    values -= known_mean(values, 1)[:, None]
    return values, [
        np.vstack([np.ones(len(total)), design.calendar[~columns_titled(spec, "season")]]),
        lagged(moving_averages(np.nan_to_num(values), _DISCOUNTS), 1),
        np.concatenate([design.regressors.mean(axis=0, keepdims=True), design.regressors[rows]]),
    ]


def _with_effects(
    options: Options, spec: VectorSpec, grid: AlignedBatch, is_lenient: bool
) -> tuple[Options, bool]:
    """Choose each season's harmonics and then a trend, by regressions on the series' own past.

    Left out, what series share is read as spread between them. A named season keeps a harmonic,
    and if ``is_lenient`` so does one that is in doubt. Also returns whether any was.
    """
    values, controls = _screened(spec, grid)
    n_controls = len(controls)
    length = values.shape[1]
    line = np.linspace(-1, 1, length)[None]
    periods = read_periods(options["sp"], grid.calendar)
    least = int(not isinstance(options["sp"], str))
    chosen = dict.fromkeys(periods, least)
    in_doubt = False
    for season in spec.effects:
        if isinstance(season, Season) and season.min_length <= length:
            columns = season.columns(grid.calendar, grid.first + np.arange(length))
            if options["harmonics"] is None:
                # Only a second cycle can show that a sharp peak returns.
                most = season.harmonics if length >= 2 * season.period else 1
                sizes = np.searchsorted(season.orders, np.arange(least, most + 1), "right")
                is_short = length < _TREND_CYCLES * season.period
                gains = _gains(values, [*controls, line], columns, is_short)[sizes]
                best = int(gains.argmax())
                if not least and gains[best] <= _SHORT_GAIN * is_short:
                    is_doubtful = best > 0 or bool((gains[1:2] > -_DOUBT).any())
                    best = max(best, 1) * (is_doubtful and is_lenient)
                    in_doubt |= is_doubtful
                chosen[season.period] = least + best
                columns = columns[: sizes[best]]
            controls.append(columns)
    if options["harmonics"] is None:
        options = {**options, "harmonics": list(chosen.values())}
    is_long = length >= max(_TREND_STEPS, _TREND_CYCLES * min(periods, default=1))
    is_seasonal = any(len(columns) for columns in controls[n_controls:])
    is_tried = options["trend"] == "auto" and is_long and is_seasonal
    if is_tried and _gains(values, controls, line)[1] > 0:
        options = {**options, "trend": "linear", "trend_stops": True}
    return options, in_doubt


def screen_effects(options: Options, batch: Batch, non_negative: bool) -> list[Options]:
    """The options with seasons and a trend chosen; if a season is in doubt, without it and with it."""
    spec = build_spec(options, batch.context, non_negative)[0]
    grid = AlignedBatch.of(batch, spec)
    lenient, in_doubt = _with_effects(options, spec, grid, True)
    return [_with_effects(options, spec, grid, False)[0], lenient] if in_doubt else [lenient]


def best_options(
    candidates: list[Options], batch: Batch, stats: SeriesStats, non_negative: bool
) -> Options:
    """Fit the candidates: AIC chooses the variance of each, and BIC chooses among them."""
    variances = [candidates[0]["variance"]]
    if variances == ["auto"]:
        variances = ["negbin", "free"] if non_negative and stats.is_integer.all() else ["free"]
    if len(candidates) == len(variances) == 1:
        return {**candidates[0], "variance": variances[0]}

    def scored(options: Options) -> tuple[float, float, Options]:
        # A rougher fit than the pilot has other priors than the final one, and can rank wrongly.
        loose = {**options, "tol": max(options["tol"], PILOT_TOL), "parameter_uncertainty": False}
        score = VectorInference(estimate(loose, batch, stats, non_negative), batch).criteria
        aic, bic = np.nan_to_num([score["aic"], score["small_sample_bic"]], nan=np.inf)
        return aic, bic, options

    by_effects = (
        min((scored({**own, "variance": name}) for name in variances), key=itemgetter(0))
        for own in candidates
    )
    return min(by_effects, key=itemgetter(1))[-1]
