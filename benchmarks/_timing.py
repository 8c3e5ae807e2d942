"""Timing that survives a noisy machine: rivals take turns, and each keeps its best time."""

import time


def race(repeats=3, warm_up=True, **entries):
    best = dict.fromkeys(entries, float("inf"))
    for turn in range(-warm_up, repeats):
        for name, run in entries.items():
            started = time.perf_counter()
            run()
            if turn >= 0:
                best[name] = min(best[name], time.perf_counter() - started)
    return best


def report(work, ours, peer_name, peer):
    print(
        f"{work}: {ours:.4g} s; {peer_name} {peer:.4g} s; {peer / ours:.3g} times as fast",
        flush=True,
    )
