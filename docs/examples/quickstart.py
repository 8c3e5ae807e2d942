"""Search, summarise, forecast, compare and plot a monthly series of prescriptions."""

import warnings

import pandas as pd
from sktime.datasets import load_PBS_dataset
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster
from sk_rminar.evaluation import compare
from sk_rminar.plotting import plot_forecast

# Some candidates have an infinite mean. That is a valid model, and the search judges it by score.
warnings.filterwarnings("ignore", ".*sum to 1 or more")

y = load_PBS_dataset()
score = PinballLoss(alpha=[0.1, 0.3, 0.5, 0.7, 0.9])  # a proper score; MAPE breaks on zeros

# Search on the first ten years, so that the backtest below is on months that it has not seen.
search = ForecastingGridSearchCV(
    RMINARForecaster(),
    cv=ExpandingWindowSplitter(initial_window=60, step_length=6, fh=[1, 2, 3]),
    param_grid={"p": [1, 2, 3], "variance": ["free", "poisson", "geometric"]},
    scoring=score,
).fit(y[:120])
print("Best parameters:", search.best_params_, end="\n\n")

model = RMINARForecaster(**search.best_params_).fit(y)
print(model.summary(), end="\n\n")

interval = model.predict_interval(fh=[1, 2, 3], coverage=0.9).astype(int)
forecast = pd.concat([model.predict(fh=[1, 2, 3]).round(2), interval], axis=1)
print(forecast.set_axis(["mean", "lower 90%", "upper 90%"], axis=1), end="\n\n")

rivals = {"RMINAR": model, "last value": NaiveForecaster(), "mean": NaiveForecaster("mean")}
later = ExpandingWindowSplitter(initial_window=120, step_length=3, fh=[1, 2, 3])
table = compare(rivals, later, y, scoring=score)
print(table[["PinballLoss", "coverage", "dm_pvalue"]].round(3), end="\n\n")

plot_forecast(model, fh=12, history=72).figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
