"""Backtests, comparisons, order tables, and proper scores for forecasts of whole numbers."""

from sk_rminar.evaluation._backtest import backtest
from sk_rminar.evaluation._compare import compare
from sk_rminar.evaluation._metrics import (
    MSPFE,
    DawidSebastiani,
    LogScore,
    RankedProbabilityScore,
    WeightedIntervalScore,
)
from sk_rminar.evaluation._orders import order_table

__all__ = [
    "MSPFE",
    "DawidSebastiani",
    "LogScore",
    "RankedProbabilityScore",
    "WeightedIntervalScore",
    "backtest",
    "compare",
    "order_table",
]
