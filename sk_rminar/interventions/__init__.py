"""Spikes, fading shifts and steps in one series: tests at known times, and a search over all."""

from sk_rminar.interventions._detect import Detection, detect
from sk_rminar.interventions._score_test import score_test

__all__ = ["Detection", "detect", "score_test"]
