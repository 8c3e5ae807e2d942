"""This package's forecasters in other libraries, and their forecasts in other formats."""

from sk_rminar.adapters._hubverse import to_hubverse
from sk_rminar.adapters._statsforecast import StatsForecastModel

__all__ = ["StatsForecastModel", "to_hubverse"]
