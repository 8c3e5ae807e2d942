"""Forecast moments, laws and paths."""
