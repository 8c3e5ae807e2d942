"""What a change at a known time did, alarms as values come in, and tests for spikes and steps."""

from sk_rminar.interventions._detect import Detection, detect
from sk_rminar.interventions._effect import Effect, effect
from sk_rminar.interventions._monitor import monitor
from sk_rminar.interventions._score_test import score_test

__all__ = ["Detection", "Effect", "detect", "effect", "monitor", "score_test"]
