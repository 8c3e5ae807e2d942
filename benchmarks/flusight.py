"""Replay the CDC's FluSight challenge, with the counts as they were known each week.

    python -m benchmarks.flusight FOLDER [--entries direct auto] [--every N]

FOLDER has vintages.csv.gz and scores.csv.gz. ``--every N`` takes every Nth week, for a quick look.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks._data import pit_share
from benchmarks.real_panels import geometric_mean
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster
from sk_rminar.evaluation import WeightedIntervalScore

ENTRIES = {"direct": DirectRMINARForecaster, "auto": AutoRMINARForecaster}
SCORE = WeightedIntervalScore(multioutput="raw_values")
COVERAGES = {"50% held": 0.5, "95% held": 0.95}
FIRST_MONTH = 8  # of a season


def read_weeks(folder):
    """For each reference date, the counts as known then and the rows that the hub scored."""
    vintages = pd.read_csv(folder / "vintages.csv.gz", parse_dates=["reference_date", "date"])
    scores = pd.read_csv(
        folder / "scores.csv.gz",
        dtype={"location": str},
        parse_dates=["reference_date", "target_end_date"],
    )
    for date, targets in scores.groupby("reference_date"):
        known = vintages[vintages["reference_date"] == date].drop(columns="reference_date")
        yield known.set_index("date").asfreq("W-SAT").astype(float), targets


def score_week(model, counts, targets):
    """The hub's rows, with this model's score and the bounds of each outcome's PIT."""
    row = (targets["target_end_date"] - counts.index[-1]).dt.days.to_numpy() // 7 - 1
    column = counts.columns.get_indexer(targets["location"])
    steps = np.arange(row.max() + 1) + 1
    outcome = targets["outcome"].to_numpy()
    started = time.process_time()
    quantiles = model.fit(counts).predict_quantiles(steps, alpha=SCORE.alpha)
    seconds = time.process_time() - started

    law = model.predict_proba(steps)
    outcomes = np.zeros(law.shape)
    outcomes[row, column] = outcome
    below, up_to = (law.cdf(outcomes - drop).to_numpy()[row, column] for drop in (1, 0))
    score = SCORE.evaluate_by_index(outcomes, quantiles).to_numpy()[row, column]
    return targets.assign(score=score, below=below, up_to=up_to, seconds=seconds / len(targets))


def season_of(date):
    year = date.year - (date.month < FIRST_MONTH)
    return f"{year}/{(year + 1) % 100:02}"


def summarise(rows):
    """Scores over the ensemble's, in all and by horizon; then coverage and CPU time."""
    sums = rows.groupby("horizon")[["score", "ensemble"]].sum()
    figures = {
        "over ensemble": rows["score"].sum() / rows["ensemble"].sum(),
        "baseline": rows["baseline"].sum() / rows["ensemble"].sum(),
    }
    figures |= (sums["score"] / sums["ensemble"]).add_prefix("horizon ").to_dict()
    for name, share in COVERAGES.items():
        figures[name] = pit_share(rows["below"].to_numpy(), rows["up_to"].to_numpy(), share)
    return figures | {"seconds": rows["seconds"].sum()}


def season_table(rows):
    seasons = rows.groupby(rows["reference_date"].map(season_of))
    return pd.DataFrame({season: summarise(own) for season, own in seasons}).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--every", type=int, default=1, metavar="N")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    weeks = list(read_weeks(args.folder))[:: args.every]
    for name in args.entries:
        with threadpool_limits(1):
            rows = pd.concat([score_week(ENTRIES[name](), *week) for week in weeks])
        table = season_table(rows)
        print(name, table.round(3).to_string(), sep="\n")
        print(f"Geometric mean: {geometric_mean(table['over ensemble']):.3f}\n", flush=True)


if __name__ == "__main__":
    main()
