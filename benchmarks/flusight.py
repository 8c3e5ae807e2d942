"""Replay the CDC's FluSight challenge, with the counts as they were known each week.

    python -m benchmarks.flusight FOLDER [--entries automatic direct] [--every N]

FOLDER has vintages.csv.gz and scores.csv.gz. ``--every N`` takes every Nth week, for a quick look.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks._data import pit_share
from benchmarks._tables import print_rows
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster
from sk_rminar.evaluation import WeightedIntervalScore

ENTRIES = {"automatic": AutoRMINARForecaster, "direct": DirectRMINARForecaster}
SCORE = WeightedIntervalScore(multioutput="raw_values")
COVERAGES = {"In the 50% interval": 0.5, "In the 95% interval": 0.95}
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
    quantiles = model.fit(counts).predict_quantiles(steps, alpha=SCORE.alpha)

    law = model.predict_proba(steps)
    outcomes = np.zeros(law.shape)
    outcomes[row, column] = outcome
    below, up_to = (law.cdf(outcomes - drop).to_numpy()[row, column] for drop in (1, 0))
    score = SCORE.evaluate_by_index(outcomes, quantiles).to_numpy()[row, column]
    return targets.assign(score=score, below=below, up_to=up_to)


def season_of(date):
    year = date.year - (date.month < FIRST_MONTH)
    return f"{year}/{(year + 1) % 100:02}"


def summarise(rows):
    """Scores over the ensemble's, in all and by horizon, and then the coverage."""
    sums = rows.groupby("horizon")[["score", "ensemble"]].sum()
    figures = {
        "Score": rows["score"].sum() / rows["ensemble"].sum(),
        "The hub's baseline": rows["baseline"].sum() / rows["ensemble"].sum(),
    }
    figures |= (sums["score"] / sums["ensemble"]).add_prefix("Horizon ").to_dict()
    for name, share in COVERAGES.items():
        held = pit_share(rows["below"].to_numpy(), rows["up_to"].to_numpy(), share)
        figures[name] = f"{held:.0%}"
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--every", type=int, default=1, metavar="N")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    weeks = list(read_weeks(args.folder))[:: args.every]
    table = {}
    for name in args.entries:
        with threadpool_limits(1):
            rows = pd.concat([score_week(ENTRIES[name](), *week) for week in weeks])
        for season, own in rows.groupby(rows["reference_date"].map(season_of)):
            table[name.capitalize(), season] = summarise(own)
    print_rows("Weighted interval score, over the ensemble's", table, ["Forecaster", "Season"])


if __name__ == "__main__":
    main()
