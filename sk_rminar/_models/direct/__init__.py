"""The direct forecaster: a regression of each future value on simple forecasts of it."""
