"""Coverage of effects, and size and power of the tests for interventions, on simulated series.

python -m benchmarks.interventions [--only STUDY ...] [--scale SHARE]
"""

import numpy as np
import pandas as pd

from benchmarks._counts import DESIGNS, counts
from benchmarks._tables import print_rows, print_table
from benchmarks._timing import run_studies
from sk_rminar import INARForecaster, INGARCHForecaster, RMINARForecaster, interventions, laws
from sk_rminar.process import INARProcess, INGARCHProcess, RMINARProcess

LENGTH = 144
AT = 96
N_BOOT = 39
STEPS = np.arange(LENGTH)
KINDS = {"spike": (0.0, 3.0), "fading shift": (0.8, 2.0), "step": (1.0, 0.7)}  # delta, first factor
PROCESSES = {
    "INGARCH": (INGARCHForecaster(), INGARCHProcess(3, [0.3], [0.3], dispersion=0.1)),
    "INAR": (INARForecaster(), INARProcess([0.5], laws.poisson(3))),
    "RMINAR": (RMINARForecaster(), RMINARProcess([laws.poisson(0.3)], laws.poisson(4))),
}


def factor_of(delta, size, at=AT):
    return size ** np.where(at <= STEPS, delta ** (STEPS - at).clip(0), 0)


def simulate(name, n_series, seed, factor=1.0):
    """One of the six designs, or Poisson counts that grow by 0.3% a step."""
    if name == "trending":
        return counts("Poisson", LENGTH, n_series, seed, factor * np.exp(0.003 * STEPS))
    return counts(name, LENGTH, n_series, seed, factor)


def effect_table(n_series):
    """Coverage and width of the ratio's 95% interval, and how often it excludes 1."""
    rows = {}
    for name in [*DESIGNS, "trending"]:
        found = {}
        for seed, (after, ratio) in enumerate([(6, 1.0), (6, 0.7), (48, 1.0), (48, 0.7)], 10):
            at = LENGTH - after
            Y = simulate(name, n_series, seed, factor_of(1.0, ratio, at))
            found[after, ratio] = pd.DataFrame(
                judge(interventions.effect(Y[i], Y.index[at]), ratio) for i in Y
            ).mean()
        rows[name] = {}
        for after in (6, 48):
            held = (f"{found[after, ratio]['Coverage']:.0%}" for ratio in (1.0, 0.7))
            rows[name][f"{after} months after: coverage"] = ", ".join(held)
            rows[name][f"Width at {after}"] = found[after, 0.7]["Width"]
            rows[name][f"Power at {after}"] = f"{found[after, 0.7]['Power']:.0%}"
    print_rows(f"`effect`, in {n_series} series for each ratio", rows, "Design")


def judge(found, ratio):
    return {
        "Coverage": found.lower <= ratio <= found.upper,
        "Width": np.log(found.upper / found.lower),
        "Power": not found.lower <= 1 <= found.upper,
    }


def shape_table(n_series):
    """The same for the average of an effect that is no step, and how often ``effect`` says so."""
    shapes = {"fading": factor_of(0.8, 3.0), "gradual": 1 - (STEPS - AT + 1).clip(0) / AT}
    rows = {}
    for name in ("Poisson", "seasonal", "autocorrelated", "drifting"):
        for shape, factor in shapes.items():
            Y = simulate(name, n_series, 15, factor)
            found = [interventions.effect(Y[i], Y.index[AT]) for i in Y]
            scores = pd.DataFrame(judge(one, factor[AT:].mean()) for one in found).mean()
            rows[name, shape] = {**scores, "No step": np.mean([not one.is_step for one in found])}
    title = f"`effect` that is no step, in {n_series} series"
    print_rows(title, rows, ["Design", "Effect"], ["{:.0%}", "{:.2f}", "{:.0%}", "{:.0%}"])


def control_table(n_series):
    """The same, for a ratio of 0.7 in counts near 100 that drift by 4% a step, with controls."""
    rng = np.random.default_rng(20)
    rows = {}
    for _ in range(n_series):
        walks = np.exp(rng.normal(0, 0.04, (LENGTH, 5)).cumsum(axis=0))
        y = pd.Series(rng.poisson(100 * walks[:, 0] * factor_of(1.0, 0.7)))
        panel = pd.DataFrame(rng.poisson(200 * walks))
        cases = {
            "None": None,
            "One that shares the drift": panel[0],
            "One with a drift of its own": panel[1],
            "Four with their own": panel[[1, 2, 3, 4]],
            "Those four and the one that shares it": panel,
        }
        for name, controls in cases.items():
            found = interventions.effect(y, AT, controls=controls)
            rows.setdefault(name, []).append(judge(found, 0.7))
    table = pd.DataFrame({name: pd.DataFrame(own).mean() for name, own in rows.items()}).T
    title = f"`effect` with controls, in {n_series} series"
    print_table(title, table[["Coverage", "Width"]], "Controls", ["{:.0%}", "{:.3f}"])


def null_fits(n_series, seed, processes=PROCESSES):
    """Fits to series without interventions. A robust test uses no estimate of the forecaster's."""
    for name in DESIGNS:
        yield name, RMINARForecaster().fit(simulate(name, n_series, seed).reset_index(drop=True))
    for name, (model, process) in processes.items():
        yield name, model.fit(pd.DataFrame(process.simulate(LENGTH, seed, n_paths=n_series).T))


def rejections(model, n_series, delta):
    tests = (interventions.score_test(model, AT, delta, series=i) for i in range(n_series))
    return np.mean([test.pvalue < 0.05 for test in tests])


def disturbed_fits(n_series, seed):
    for name in DESIGNS:
        for kind, (delta, size) in KINDS.items():
            Y = simulate(name, n_series, seed, factor_of(delta, size))
            yield name, kind, RMINARForecaster().fit(Y.reset_index(drop=True))


def known_table(n_series):
    """The share that ``score_test`` rejects at 5%, without and with each kind of intervention."""
    rows = {}
    for name, model in null_fits(n_series, 30, {}):
        rows[name] = {f"Size: {k}": rejections(model, n_series, KINDS[k][0]) for k in KINDS}
    few = max(n_series // 5, 2)
    for name, kind, model in disturbed_fits(few, 31):
        rows[name][f"Power: {kind}"] = rejections(model, few, KINDS[kind][0])
    title = f"`score_test`: size in {n_series} series, and power in {few}"
    print_rows(title, rows, "Design", ["{:.1%}"] * 3 + ["{:.0%}"] * 3)


def first_finds(model, n_series):
    options = {"n_boot": N_BOOT, "max_interventions": 1}
    return [interventions.detect(model, series=i, **options).table for i in range(n_series)]


def alarm_table(n_series):
    """The share of series without interventions in which ``detect`` finds one."""
    found = {name: first_finds(model, n_series) for name, model in null_fits(n_series, 40)}
    shares = {
        f"{name} process" if name in PROCESSES else name: np.mean([len(table) for table in own])
        for name, own in found.items()
    }
    finds = pd.concat([table for own in found.values() for table in own])
    holds = (finds["lower"] <= 0) & (finds["upper"] >= 0)
    shares["Finds whose interval holds 0"] = holds.mean()
    title = f"`detect`, in {n_series} series without an intervention"
    print_rows(title, {"False alarms": shares}, "", "{:.1%}")


def power_table(n_series):
    """The share in which ``detect`` finds it within three steps; and of its kind, the coverage."""
    rows = {name: {} for name in DESIGNS}
    held = {name: [] for name in DESIGNS}
    for name, kind, model in disturbed_fits(n_series, 41):
        finds = pd.concat(first_finds(model, n_series))
        near = finds[(finds["time"] - AT).abs() <= 3]
        right = near[near["kind"] == kind]
        truth = np.log(KINDS[kind][1])
        rows[name][kind.capitalize()] = len(near) / n_series
        held[name] += list((right["lower"] <= truth) & (truth <= right["upper"]))
    for name, own in held.items():
        rows[name]["Coverage, where the kind is right"] = np.mean(own)
    title = f"`detect`: found within three steps, in {n_series} series"
    print_rows(title, rows, "Design", "{:.0%}")


# Each with its number of replications.
STUDIES = {
    "effect": (effect_table, 75),
    "shapes": (shape_table, 75),
    "controls": (control_table, 50),
    "known": (known_table, 200),
    "alarms": (alarm_table, 200),
    "power": (power_table, 20),
}


if __name__ == "__main__":
    run_studies(__doc__, STUDIES)
