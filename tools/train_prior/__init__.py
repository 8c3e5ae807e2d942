"""Train the direct forecaster's prior on simulated panels: ``python -m tools.train_prior``."""
