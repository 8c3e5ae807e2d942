"""The random-coefficient model as a regressor. Only ``_proba`` waits for the import of skpro."""

from sk_rminar.regression._point import RMINARRegressor

__all__ = ["RMINARRegressor"]
