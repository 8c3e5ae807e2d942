"""False alarms of ``interventions.monitor``, and its detections beside Farrington's method.

python -m benchmarks.monitoring                 # simulated quiet weeks
python -m benchmarks.monitoring DATA [RSCRIPT]  # real series with added outbreaks

RSCRIPT is the path of an Rscript that has the package surveillance, if that on the PATH does not.
"""

import subprocess
import warnings
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks._counts import DESIGNS, counts
from benchmarks._data import read_disease
from benchmarks._tables import print_table
from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INGARCHForecaster,
    RMINARForecaster,
    interventions,
)

FORECASTERS = {
    "Automatic": AutoRMINARForecaster(),
    "Direct": DirectRMINARForecaster(),
    "RMINAR": RMINARForecaster(sp=52),
    "INGARCH": INGARCHForecaster(sp=52),
}
LENGTH = 468  # nine years, of which the last four are monitored
START = 260
SPACING = 26  # weeks between added outbreaks
RATES = (0.01, 0.02, 0.04)
# The settings of Noufaily and others, without the rule that a few cases never alarm.
FARRINGTON = """
suppressMessages(library(surveillance))
args <- commandArgs(TRUE)
y <- as.matrix(read.csv(args[1]))
control <- list(
  range = (as.integer(args[3]) + 1):nrow(y), b = 4, w = 3, noPeriods = 10, weightsThreshold = 2.58,
  pastWeeksNotIncluded = 26, pThresholdTrend = 1, thresholdMethod = "nbPlugin", alpha = 0.01,
  limit54 = c(0, 4), glmWarnings = FALSE
)
pvalues <- function(values) farringtonFlexible(sts(values, frequency = 52), control)@control$pvalue
write.csv(apply(y, 2, pvalues), args[2], row.names = FALSE)
"""


def weekly(values):
    return pd.DataFrame(values).set_axis(pd.date_range("2001", periods=len(values), freq="W-MON"))


def quiet_weeks(name, n_series, seed):
    """Seven years of one of the six designs, with a yearly season in place of its own, or of growth."""
    if name == "growing":
        return weekly(counts("Poisson", 364, n_series, seed, np.exp(0.003 * np.arange(364))))
    if name != "seasonal":
        return weekly(counts(name, 364, n_series, seed))
    season = np.exp(0.8 * np.cos(2 * np.pi * np.arange(364) / 52.18))
    return weekly(counts("overdispersed", 364, n_series, seed, season))


def quiet_table(n_series, seed=50):
    """The share of weeks above the 99% threshold."""
    rows = {}
    for name in [*DESIGNS, "growing"]:
        Y = quiet_weeks(name, n_series, seed)
        rows[name] = {
            label: interventions.monitor(model, Y, Y.index[START])["alarm"].mean()
            for label, model in FORECASTERS.items()
        }
    return pd.DataFrame(rows).T


def real_series(folder):
    """By source, its first nine years. They end before the EHEC outbreak of 2011, but for Newport."""
    diseases = {
        name: read_disease(folder, name) for name in ("ecoli", "ehec", "influenza", "measles")
    }
    deaths, newport = (
        pd.read_csv(Path(folder) / "panels" / f"{name}.csv.gz", index_col=0)
        for name in ("deaths_denmark", "salmonella_newport")
    )
    sources = {name: values.to_frame() for name, values in diseases.items()}
    sources |= {"deaths": deaths, "Newport": newport[newport.sum().nlargest(8).index]}
    return {name: weekly(frame.iloc[:LENGTH]) for name, frame in sources.items()}


def added_cases(y, rng):
    """Outbreaks of 2 to 10 local standard deviations in all, with lognormal delays, and their numbers."""
    cases, number = np.zeros((2, len(y)), dtype=int)
    spread = y.rolling(13, center=True, min_periods=1).std().clip(lower=1).to_numpy()
    for k, first in enumerate(range(START, LENGTH, SPACING), 1):
        first += rng.integers(SPACING // 2)
        size = max(rng.poisson(rng.uniform(2, 10) * spread[first]), 1)
        weeks = first + rng.lognormal(k % 2, 0.5, size).astype(int).clip(max=SPACING // 2 - 1)
        np.add.at(cases, weeks, 1)
        number[weeks.min() : weeks.max() + 1] = k
    return cases, number


def farrington(Y, rscript):
    with TemporaryDirectory() as folder:
        script, given, found = (Path(folder) / name for name in ("run.R", "y.csv", "p.csv"))
        script.write_text(FARRINGTON)
        Y.to_csv(given, index=False)
        subprocess.run([rscript, script, given, found, str(START)], check=True)
        return pd.read_csv(found).fillna(1.0).to_numpy().T.ravel()


def outbreak_pvalues(folder, rscript, seed=60):
    """A row for each series and week, with each method's p-value and any added outbreak's number."""
    rng = np.random.default_rng(seed)
    tables = []
    for source, Y in real_series(folder).items():
        cases, number = np.array([added_cases(Y[name], rng) for name in Y]).swapaxes(0, 1)
        Y = Y + cases.T
        table = pd.DataFrame({"source": source, "outbreak": number[:, START:].ravel()})
        table["series"] = Y.columns.repeat(LENGTH - START)
        table["Farrington"] = farrington(Y, rscript)
        for label, model in FORECASTERS.items():
            table[label] = interventions.monitor(model, Y, Y.index[START])["pvalue"].to_numpy()
        tables.append(table)
    return pd.concat(tables)


def detection_table(table):
    """False alarms at the nominal 1%, and the outbreaks found there and at equal rates of them."""
    methods = ["Farrington", *FORECASTERS]
    quiet = table.loc[table["outbreak"] == 0, methods]
    least = table[table["outbreak"] > 0].groupby(["source", "series", "outbreak"])[methods].min()
    rows = {
        "False alarms at 99%": (quiet <= 0.01).mean(),
        f"Found of {len(least)}": (least <= 0.01).sum(),
    }
    for rate in RATES:
        rows[f"At {rate:.0%}"] = (least < quiet.quantile(rate)).sum()
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?")
    parser.add_argument("rscript", nargs="?", default="Rscript")
    parser.add_argument("--series", type=int, default=30, help="of each simulated design")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.data is None:
        title = f"Quiet weeks above the 99% threshold, in {args.series} series"
        print_table(title, quiet_table(args.series), "Design", "{:.2%}")
    else:
        pvalues = outbreak_pvalues(args.data, args.rscript)
        is_epidemic = pvalues["source"].isin(["influenza", "measles"])
        formats = ["{:.1%}"] + ["{:.0f}"] * (1 + len(RATES))
        for title, rows in (
            ("Outbreaks added to real series", pvalues),
            ("Without influenza and measles", pvalues[~is_epidemic]),
        ):
            print_table(title, detection_table(rows), "Method", formats)
