"""How any model is fitted, updated and cross-validated, in memory or in parts."""
