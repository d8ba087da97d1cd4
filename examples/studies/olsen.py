"""Reproduce table 2 of Olsen, "A Practical Scheduling Method for Multiclass Production Systems with Setups".

For 18 polling systems it gives how many percent the mean wait and the 95th percentile of six policies lie above those
of scheduling by scaled age. Run `python examples/studies/olsen.py`, which takes a few minutes, or add --quick.
"""

import argparse
import sys

import markovflow as mf
from markovflow.generators import Polling

MEASURES = ("mean_wait", "overall_wait_p95")
TOLERANCE = 3.0  # percentage points; the paper puts its own half-widths below 5%

POLICIES = {
    "HEUR": {"policy": "scaled_age"},
    "CSTE": {"policy": "cyclic"},
    "CGS": {"policy": "cyclic", "discipline": "gated"},
    "MW": {"policy": "most_work"},
    "BLW": {"policy": "table", "table": "golden_ratio"},
    "BY": {"policy": "browne_yechiali"},
    "DVO": {"policy": "duenyas_van_oyen"},
}
RIVALS = list(POLICIES)[1:]

# Table 1, as arguments of `system`.
SLOW = {"service": 2, "setup": 2}
CASES = {
    1: {},
    2: {"ratio": 3},
    3: {"ratio": 19},
    4: SLOW | {"load": 0.7},
    5: SLOW,
    6: SLOW | {"load": 0.9},
    7: SLOW | {"queues": 20},
    8: SLOW | {"queues": 40},
    9: {"service": 2},
    10: {"service": 3},
    11: {"service": 4},
    12: {"setup": 2},
    13: {"setup": 5},
    14: {"setup": 10},
    15: SLOW | {"services": "constant"},
    16: SLOW | {"services": "uniform"},
    17: SLOW | {"setups": "uniform"},
    18: SLOW | {"setups": "exponential"},
}

# Table 2: both measures for each rival. One entry is missing from the copy that was used.
PUBLISHED = {
    1: (9.58, 3.70, 26.92, 10.80, -3.99, 7.32, 9.58, 3.70, 0.63, 4.90, -3.98, 7.32),
    2: (11.14, 3.40, 33.26, 12.33, -2.61, 12.12, 17.93, 21.71, 6.63, 5.92, 0.76, 24.99),
    3: (5.95, 5.55, 33.96, 16.51, 2.64, 1.04, 11.87, 13.63, 2.72, 9.90, 12.30, 6.48),
    4: (14.50, 9.56, 31.78, 16.34, 10.45, 32.42, 14.25, 18.60, 4.51, 9.78, -4.56, 13.21),
    5: (13.07, 6.30, 30.36, 12.55, 13.64, 32.78, 16.10, 19.28, 4.12, 7.68, -1.59, 11.93),
    6: (8.36, 3.83, 25.62, 9.63, 17.77, 32.16, 13.66, 18.45, 3.39, 5.86, 3.61, 7.79),
    7: (17.11, 6.01, 26.62, 9.88, 14.62, 41.11, 21.33, 25.59, 4.49, 8.59, -2.14, 18.52),
    8: (19.55, 4.96, 24.40, 6.95, 14.97, 46.63, 24.50, 29.86, 4.71, 9.05, -3.66, 21.78),
    9: (8.89, 4.55, 24.93, 10.01, 2.05, 19.93, 8.89, 4.55, 0.79, 5.75, -3.11, 9.20),
    10: (7.10, 4.61, 19.57, 6.97, 14.93, 39.24, 7.10, 4.61, 0.45, 5.61, -3.32, 7.52),
    11: (5.68, 4.08, 14.63, 3.61, 28.87, 58.15, 5.68, 4.08, -0.10, 4.78, 3.56, 13.78),
    12: (10.66, 2.12, 28.30, 9.60, -1.56, 7.13, 17.51, 24.21, 2.95, 4.83, -2.85, 11.85),
    13: (18.10, None, 37.51, 5.84, 9.67, 3.29, 11.05, 16.68, 13.84, 0.44, 1.60, 24.46),
    14: (27.79, -3.59, 49.32, 4.60, 22.33, 0.59, 8.46, 21.56, 25.40, -1.40, 3.26, 23.17),
    15: (14.33, 5.69, 33.41, 13.31, 13.26, 37.63, 17.97, 23.45, 4.20, 8.39, -1.34, 16.21),
    16: (13.73, 5.95, 32.21, 13.21, 13.36, 35.85, 17.30, 21.93, 4.13, 8.19, -1.47, 14.51),
    17: (13.06, 6.31, 30.07, 12.34, 13.57, 32.33, 15.64, 18.77, 4.01, 7.47, -1.90, 11.16),
    18: (12.41, 5.97, 29.51, 12.11, 13.65, 32.26, 15.33, 18.53, 3.97, 7.43, -2.07, 10.98),
}
PUBLISHED_BASE = (23.9, 61.7)  # HEUR's own measures in case 1


def system(*, queues=10, load=0.8, ratio=1, service=1, setup=1, services="exponential", setups="constant"):
    """Queues of two kinds alternate. The first has mean times of 1, and `ratio` times the second's arrivals."""

    def times(shape, second):
        forms = [
            {"exponential": mean, "constant": {"mean": mean, "scv": 0}, "uniform": {"uniform": [0, 2 * mean]}}
            for mean in (1, second)
        ]
        return [form[shape] for form in forms] * (queues // 2)

    rate = load / (queues // 2 * (ratio + service))
    return {
        "arrival_rates": [ratio * rate, rate] * (queues // 2),
        "service_times": times(services, service),
        "setup_times": times(setups, setup),
    }


def model(case, policy):
    return Polling(**system(**CASES[case]), **POLICIES[policy])


def waits(case, policy, jobs, seed):
    measures = mf.simulate(model(case, policy), jobs=jobs, seed=seed).measures
    return [measures[name] for name in MEASURES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="cases 1 and 3 only, with 2 million jobs a model")
    parser.add_argument("--seed", type=int, default=1, help="all policies share it, and so meet the same jobs")
    options = parser.parse_args()
    cases, jobs = ((1, 3), 2_000_000) if options.quick else (CASES, 10_000_000)

    print(f"Percent above HEUR, for the mean wait and the 95th percentile; {jobs:,} jobs a model")
    print(f"{'case':<10}{'HEUR itself':>16}" + "".join(f"{name:>14}" for name in RIVALS))
    misses = []
    for case in cases:
        base = waits(case, "HEUR", jobs, options.seed)
        if case == 1:
            for name, ours, printed in zip(MEASURES, base, PUBLISHED_BASE, strict=True):
                misses.append((abs(100 * (ours / printed - 1)), f"case 1, HEUR, {name}"))
        found = {
            f"case {case}, {policy}, {name}": 100 * (value / reference - 1)
            for policy in RIVALS
            for name, value, reference in zip(MEASURES, waits(case, policy, jobs, options.seed), base, strict=True)
        }
        pairs = zip(found.items(), PUBLISHED[case], strict=True)
        misses += [(abs(ours - printed), place) for (place, ours), printed in pairs if printed is not None]
        print(f"{case:<4}{'here':<6}{cells(base, 8)}{cells(found.values(), 7)}")
        print(
            f"{'':<4}{'paper':<6}{cells(PUBLISHED_BASE if case == 1 else (), 8):16}{cells(PUBLISHED[case], 7)}",
            flush=True,
        )

    met = sum(miss <= TOLERANCE for miss, _ in misses)
    print(f"\n{met} of {len(misses)} published numbers are met within {TOLERANCE:g} points. The largest differences:")
    for miss, place in sorted(misses, reverse=True)[:5]:
        print(f"  {miss:.2f}  {place}")
    return met < len(misses)


def cells(values, width):
    return "".join(f"{'?':>{width}}" if value is None else f"{value:{width}.1f}" for value in values)


if __name__ == "__main__":
    sys.exit(main())
