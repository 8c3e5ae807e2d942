"""Forecast a long pandas or Dask frame, with a row for each id and time."""

from sk_rminar.panel._forecast import forecast

__all__ = ["forecast"]
