"""The vector model: series whose equations read each other's lags."""
