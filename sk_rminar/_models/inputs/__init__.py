"""The effects of what is known in advance: regressors, holidays and special dates."""
