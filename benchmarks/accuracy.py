"""Forecast accuracy on real data, beside statsforecast's models.

    python -m benchmarks.accuracy FOLDER

``--earlier 1`` drops the test window and scores the one before it, which is where defaults are
tuned. ``--cache`` keeps the peers' forecasts between runs.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

from benchmarks import _data
from benchmarks._data import DISEASES, LEVELS, PANELS
from benchmarks._tables import geometric_mean, print_table, summarise_ratios
from sk_rminar import AutoRMINARForecaster, RMINARForecaster

PEERS = ["SeasonalNaive", "AutoETS", "AutoTheta", "IMAPA", "AutoARIMA", "Own quantiles"]
ARIMA_SERIES = 60
AUTO = "AutoRMINAR"
ON_SUBSET = "AutoRMINAR, on AutoARIMA's series"
POOLING = '`pooling="partial"`'
EMPIRICAL = '`distribution="empirical"`'


def ablation(sp):
    smooth = {"q": 1, "variance": "level"}
    return {
        "The paper's RMINAR(1)": RMINARForecaster(),
        '`q=1, variance="level"`': RMINARForecaster(**smooth),
        "`sp`": RMINARForecaster(**smooth, sp=sp),
        POOLING: RMINARForecaster(**smooth, sp=sp, pooling="partial"),
        EMPIRICAL: RMINARForecaster(**smooth, sp=sp, pooling="partial", distribution="empirical"),
    }


def peer_forecast(name, y, sp, horizon):
    """The mean and the nine deciles, by step."""
    from statsforecast import models
    from statsforecast.utils import ConformalIntervals

    if name == "Own quantiles":
        return np.tile(np.r_[y.mean(), np.quantile(y, LEVELS)], (horizon, 1))
    if name == "IMAPA":  # it has no intervals of its own
        model = models.IMAPA(prediction_intervals=ConformalIntervals(n_windows=2, h=horizon))
    elif name == "AutoARIMA" and sp > 24:  # seasonal ARIMA at 52 takes minutes a fit
        model = models.AutoARIMA()
    else:
        model = getattr(models, name)(season_length=sp)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = model.forecast(y, horizon, level=[20, 40, 60, 80])
    names = [
        "mean",
        *(f"lo-{k}" for k in (80, 60, 40, 20)),
        "mean",
        *(f"hi-{k}" for k in (20, 40, 60, 80)),
    ]
    return np.column_stack([found[key] for key in names])


def peer_forecasts(name, histories, sp, horizon):
    return np.array(Parallel(-1)(delayed(peer_forecast)(name, y, sp, horizon) for y in histories))


def score_peer(forecasts, histories, y):
    # A peer that returns NaN for a series falls back to the last value.
    last = np.array([history[-1] for history in histories])[:, None, None]
    forecasts = np.where(np.isfinite(forecasts), forecasts, last)
    variants = (forecasts[..., 1:], np.rint(forecasts[..., 1:].clip(0)))
    loss = min(_data.weighted_quantile_loss(y, quantiles) for quantiles in variants)
    return {"WQL": loss, "RMSSE": _data.rmsse(y, forecasts[..., 0].clip(0), histories)}


def our_forecasts(forecaster, train, test):
    """By series and step: the mean and the deciles."""
    fh = np.arange(1, len(test) + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = forecaster.clone().set_params(n_jobs=-1).fit(train)
        law = model.predict_proba(fh)
        columns = [model.predict(fh), *map(law.ppf, LEVELS)]
    return np.stack([column.to_numpy().T for column in columns], axis=-1)


def score_ours(forecasts, histories, y):
    return {
        "WQL": _data.weighted_quantile_loss(y, forecasts[..., 1:]),
        "RMSSE": _data.rmsse(y, forecasts[..., 0], histories),
    }


def score_all(run_ours, histories, y, sp, peers, entries, subset=None):
    rows = {}
    for name, forecaster in entries.items():
        forecasts = run_ours(forecaster)
        rows[name] = score_ours(forecasts, histories, y)
        if name == AUTO and subset is not None:
            rows[ON_SUBSET] = score_ours(forecasts[subset], histories[subset], y[subset])
    for name in PEERS if peers else ():
        if name == "AutoARIMA" and subset is not None:
            found = peers(name, histories[subset], sp, y.shape[1])
            rows[name] = score_peer(found, histories[subset], y[subset])
        else:
            rows[name] = score_peer(peers(name, histories, sp, y.shape[1]), histories, y)
    return pd.DataFrame(rows).T


def panel(folder, name, earlier, peers, entries):
    sp, horizon = PANELS[name]
    frame = _data.read_panel(folder, name)
    complete = frame.notna().all().to_numpy()
    frame = frame.iloc[: len(frame) - earlier * horizon]
    train = frame.iloc[:-horizon]
    test = frame.iloc[-horizon:]
    histories = train.to_numpy().T[complete]
    y = test.to_numpy().T[complete]

    def run_ours(forecaster):
        forecasts = our_forecasts(forecaster, train, test)
        assert np.isfinite(forecasts[..., 1:]).all(), "incomplete series must get a forecast too"
        return forecasts[complete]

    subset = np.random.default_rng(0).choice(len(y), ARIMA_SERIES, replace=False)
    return score_all(run_ours, histories, y, sp, peers, entries(sp), subset)


def disease(folder, name, earlier, peers, entries):
    series = _data.read_disease(folder, name).to_frame()
    horizon = _data.DISEASE_HORIZON
    for _ in range(earlier):
        series = series.iloc[: len(series) - len(series) // 4]
    cutoffs = _data.disease_cutoffs(len(series))
    values = series["cases"].to_numpy()
    histories = [values[:c] for c in cutoffs]
    y = np.array([values[c : c + horizon] for c in cutoffs])

    def run_ours(forecaster):
        parts = [
            our_forecasts(forecaster, series.iloc[:c], series.iloc[c : c + horizon])
            for c in cutoffs
        ]
        return np.concatenate(parts)

    alone = {key: entry for key, entry in entries(DISEASES[name]).items() if key != POOLING}
    if EMPIRICAL in alone:
        alone[EMPIRICAL].set_params(pooling="local")
    return score_all(run_ours, histories, y, DISEASES[name], peers, alone)


def print_peers(title, scores):
    """``scores`` has a row for each forecaster, and a column for each set."""
    ratios = scores.loc[AUTO] / scores.loc[PEERS]
    ratios.loc["AutoARIMA"] = (
        scores.loc[ON_SUBSET].fillna(scores.loc[AUTO]) / scores.loc["AutoARIMA"]
    )
    print_table(title, ratios.join(summarise_ratios(ratios.T)), "Peer")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--earlier", type=int, default=0)
    parser.add_argument("--cache")
    parser.add_argument("--peers-only", action="store_true", help="to fill the cache")
    parser.add_argument("--ours-only", action="store_true", help="without the peers")
    args = parser.parse_args()
    peers = Memory(args.cache, verbose=0).cache(peer_forecasts)

    def entries(sp):
        return {} if args.peers_only else {AUTO: AutoRMINARForecaster(sp=sp), **ablation(sp)}

    options = {
        "earlier": args.earlier,
        "peers": None if args.ours_only else peers,
        "entries": entries,
    }
    tables = {name: panel(args.folder, name, **options) for name in PANELS}
    each = pd.concat({name: disease(args.folder, name, **options) for name in DISEASES})
    tables["diseases"] = each.groupby(level=1, sort=False).agg(geometric_mean)
    if args.peers_only:
        return
    results = pd.concat(tables, axis=1)
    loss, error = (results.xs(measure, axis=1, level=1) for measure in ("WQL", "RMSSE"))
    if not args.ours_only:
        print_peers("Our weighted quantile loss, over each peer's", loss)
        print_peers("Our RMSSE, over each peer's", error)
    title = "Loss of fixed `RMINARForecaster` models, over the automatic forecaster's"
    print_table(title, loss.loc[list(ablation(1))] / loss.loc[AUTO], "Each adds to the row above")


if __name__ == "__main__":
    main()
