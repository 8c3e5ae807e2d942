"""The paper's two applications, on public data: weekly measles cases, and S&P 500 changes.

python -m benchmarks.applications FOLDER [--figures DIRECTORY]
"""

import argparse
from pathlib import Path

import pandas as pd
from arch.data import sp500

from benchmarks._data import read_disease
from sk_rminar import RMINARForecaster, plotting
from sk_rminar.evaluation import order_table

COLUMNS = "^(model_|sample_|variance_radius|MAR|MSR|MSPR|MAFE|MSFE|MSPFE)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--figures", type=Path)
    args = parser.parse_args()
    changes = sp500.load()["Close"].round().diff().dropna().reset_index(drop=True)
    studies = {
        "measles": (read_disease(args.folder, "measles"), [400], ("additive", "multiplicative")),
        "sp500": (changes, [4000], ("additive",)),
    }
    for name, (y, sizes, kinds) in studies.items():
        tables = {
            errors: order_table(y, (1, 2, 3), sizes, RMINARForecaster(errors=errors))
            for errors in kinds
        }
        print(
            f"\n{name}, {len(y)} points\n{pd.concat(tables).filter(regex=COLUMNS).round(3).to_string()}"
        )
        model = RMINARForecaster(p=3).fit(y)
        print(
            model.summary(),
            model.diagnostics().round(3).to_dict(),
            model.test_random_coefficients(),
            sep="\n",
        )
        if args.figures:
            plotting.plot_diagnostics(model)[0, 0].figure.savefig(
                args.figures / f"{name}.png", dpi=80
            )


if __name__ == "__main__":
    main()
