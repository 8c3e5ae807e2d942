"""The real series of the benchmarks, their test windows, and the scores."""

from pathlib import Path

import numpy as np
import pandas as pd

LEVELS = np.arange(1, 10) / 10
PANELS = {"carparts": (12, 12), "hospital": (12, 12), "jewelry": (52, 13)}  # period, horizon
DISEASES = {"campy": 13, "ecoli": 52, "ehec": 52, "influenza": 52, "measles": 52}  # period
DISEASE_HORIZON = 4


def read_panel(folder, name):
    """One column per series, on an integer index."""
    return pd.read_csv(Path(folder) / f"{name}.csv").iloc[:, 1:].astype(float)


def read_disease(folder, name):
    return pd.read_csv(Path(folder) / f"{name}.csv")["cases"].astype(float)


def disease_cutoffs(n):
    """Training sizes over the last quarter, with a refit every four points."""
    return list(range(n - n // 4, n - DISEASE_HORIZON + 1, DISEASE_HORIZON))


def weighted_quantile_loss(y, quantiles):
    gap = y[..., None] - quantiles
    return 2 * np.maximum(LEVELS * gap, (LEVELS - 1) * gap).mean(axis=-1).sum() / np.abs(y).sum()


def rmsse(y, mean, histories):
    scale = np.array([np.mean(np.diff(history) ** 2) for history in histories])
    return np.sqrt(np.mean((y - mean) ** 2, axis=1)[scale > 0] / scale[scale > 0]).mean()


def pit_share(below, up_to, share):
    """The expected share of the randomised PIT that falls in its central range."""
    low = 0.5 - share / 2
    high = 0.5 + share / 2
    overlap = np.clip(np.minimum(up_to, high) - np.maximum(below, low), 0, None)
    width = up_to - below
    point = (below >= low) & (below <= high)
    return float(np.mean(np.where(width > 0, overlap / np.where(width > 0, width, 1), point)))
