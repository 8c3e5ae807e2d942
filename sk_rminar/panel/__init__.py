"""Forecast a long pandas, polars or Dask frame, with a row for each id and time."""

from sk_rminar.panel._forecast import forecast
from sk_rminar.panel._forecaster import PanelForecaster

__all__ = ["PanelForecaster", "forecast"]
