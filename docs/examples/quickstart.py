"""Search, summarise, forecast, compare and plot a monthly series of prescriptions."""

import pandas as pd
from sktime.datasets import load_PBS_dataset
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter

from sk_rminar import AutoRMINARForecaster
from sk_rminar.evaluation import compare
from sk_rminar.plotting import plot_forecast

y = load_PBS_dataset()
train, test = y[:120], y[120:132]

model = AutoRMINARForecaster().fit(train)
print(model.summary(), end="\n\n")

# The best recursive model alone has coefficients to read.
recursive = AutoRMINARForecaster(combine=False).fit(train)
print("Best parameters:", recursive.best_params_, end="\n\n")
print(recursive.summary(), end="\n\n")

interval = model.predict_interval(fh=3, coverage=0.9).astype(int)
forecast = pd.concat([model.predict(fh=3).round(2), interval], axis=1)
print(forecast.set_axis(["mean", "lower 90%", "upper 90%"], axis=1), end="\n\n")

# Each forecaster is fitted again before each of the last seven years. A lower loss is better.
rivals = {"automatic": model, "last value": NaiveForecaster(), "mean": NaiveForecaster("mean")}
years = ExpandingWindowSplitter(initial_window=120, step_length=12, fh=range(1, 13))
print(compare(rivals, years, y)[["PinballLoss", "coverage", "dm_pvalue"]].round(3), end="\n\n")

plot_forecast(model, fh=12, actual=test).figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
