"""The direct forecaster: a mixture of experts with a linear gate and a mixture-density output."""
