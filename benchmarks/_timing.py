"""Timing that survives a noisy machine: rivals take turns, and each keeps its best time."""

import time
import warnings
from argparse import ArgumentParser
from collections.abc import Collection


def add_options(parser: ArgumentParser, studies: Collection[str]) -> ArgumentParser:
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--scale", type=float, default=1.0, help="of the sizes, for a trial run")
    return parser


def scaled(size: int, scale: float, least: int = 2) -> int:
    return max(round(size * scale), least)


def run_studies(description, studies):
    """The command line of studies that are each a function and its number of replications."""
    args = add_options(ArgumentParser(description=description), studies).parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        study, count = studies[name]
        study(scaled(count, args.scale))


def race(repeats=3, warm_up=True, **entries):
    best = dict.fromkeys(entries, float("inf"))
    for turn in range(-warm_up, repeats):
        for name, run in entries.items():
            started = time.perf_counter()
            run()
            if turn >= 0:
                best[name] = min(best[name], time.perf_counter() - started)
    return best
