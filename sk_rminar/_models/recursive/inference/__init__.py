"""Tests, intervals, residual diagnostics and the summary table."""
