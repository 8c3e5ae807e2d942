"""Tests, intervals, residual diagnostics and the summary table. Reached through the forecasters."""
