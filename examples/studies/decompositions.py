"""Helber's decomposition and DDX against exact values on random lines of four machines: where is each worst?"""

import numpy as np
from study import options

import markovflow as mf


def each(key, count, values):
    """Return a grid in which every machine or buffer draws its own value."""
    return {key.format(index): values for index in range(count)}


def drawn(row, key):
    return np.array([value for name, value in row.items() if name.startswith("parameter.") and key in name])


def study(name, line, grid, traits):
    """Compare, and show the throughput's error in the lowest, middle and highest third of each trait of the lines."""
    samples = 12 if chosen.quick else 600
    result = mf.compare(line, name, grid=grid, samples=samples, seed=1, measures=["throughput", "buffer_levels"])
    result.plot(chosen.figures / f"{name}.png")
    print(f"{result}\n\nmean error of the throughput (and bias), by thirds")
    rows = [row for row in result.rows if not row["error"]]
    for title, trait in traits.items():
        values, errors = np.array([(trait(row), row["relative_error.throughput"]) for row in rows]).T
        print(f"{title:<26}", end="")
        for third in np.array_split(np.argsort(values, kind="stable"), 3):
            span = f"{values[third].min():.3g} to {values[third].max():.3g}:"
            print(f"{span:>17} {abs(errors[third]).mean():.2%} ({errors[third].mean():+.2%})", end="")
        print()
    print()


def spread(values):
    return values.max() / values.min()


def efficiencies(row):
    return 1 / (1 + drawn(row, "failure") / drawn(row, "repair"))


chosen = options(__doc__)
study(
    "helber_cox2_decomposition",
    {"model": "flow_line", "processing_times": [1] * 4, "buffers": [0] * 3},
    each("processing_times[{}].mean", 4, {"uniform": [0.7, 1.3]})
    | each("processing_times[{}].scv", 4, {"log_uniform": [0.5, 8]})
    | each("buffers[{}]", 3, range(3 if chosen.quick else 9)),
    {
        "places in all buffers": lambda row: drawn(row, "buffers").sum(),
        "mean scv of end machines": lambda row: drawn(row, "scv")[[0, -1]].mean(),
        "mean scv of inner machines": lambda row: drawn(row, "scv")[1:-1].mean(),
        "slowest / fastest machine": lambda row: spread(drawn(row, "mean")),
    },
)
study(
    "ddx",
    {
        "model": "synchronous_line",
        "failure_probabilities": [0.01] * 4,
        "repair_probabilities": [0.1] * 4,
        "buffers": [2] * 3,
    },
    each("failure_probabilities[{}]", 4, {"log_uniform": [0.002, 0.05]})
    | each("repair_probabilities[{}]", 4, {"log_uniform": [0.02, 0.5]})
    | each("buffers[{}]", 3, range(2, 6 if chosen.quick else 16)),
    {
        "places in all buffers": lambda row: drawn(row, "buffers").sum(),
        "smallest buffer": lambda row: drawn(row, "buffers").min(),
        "longest / shortest repair": lambda row: spread(drawn(row, "repair")),
        "mean machine efficiency": lambda row: efficiencies(row).mean(),
    },
)
