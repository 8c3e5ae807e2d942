"""Estimating one model on a batch: alone, pooled, by likelihood, and with its errors."""
