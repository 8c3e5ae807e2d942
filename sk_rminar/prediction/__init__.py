"""Forecast moments, predictive laws and paths: arrays in, arrays out. Private."""
