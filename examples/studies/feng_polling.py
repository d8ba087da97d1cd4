"""Feng, Zheng and Li's 980 polling systems under five policies: a verdict on their claims, and their figures 2 to 6.

The paper is "Scheduling Policies in Multi-Product Manufacturing Systems with Sequence-Dependent Setup Times".
"""

import itertools

import numpy as np
from study import options, solved

import markovflow as mf
from markovflow.generators import Polling


def symmetric(*upper):
    """Return the symmetric setup matrix that has these entries above its diagonal, row by row."""
    size = round((1 + (1 + 8 * len(upper)) ** 0.5) / 2)
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size, 1)] = upper
    return matrix + matrix.T


# With equal service rates LQ is LPT and SQ is SPT, which leaves five policies.
POLICIES = ["cyclic", "LPT", "SPT", "LOT", "SOT"]

# Number: arrival rate, service rates, setups, largest capacity, policies. Figure 4's printed arrival rate of 0.4235
# would give a load of 2.1, so it is taken for the total.
FIGURES = {
    2: (0.9, [3, 3, 3], symmetric(0.67, 1.33, 2), 14, POLICIES),
    3: (0.1731, [1, 1, 1, 1], symmetric(1.4531, 1.4797, 1.1272, 1.666, 0.7569, 2.9059), 7, POLICIES),
    4: (0.4235 / 3, [0.3, 1, 1.6], symmetric(6, 6, 2), 14, ["cyclic", "LPT", "LQ", "LOT"]),
    5: (0.4238, [1.4271, 1.3353, 1.5518], symmetric(3.8236, 0.2853, 0.4569), 14, ["cyclic", "SQ", "SPT", "SOT"]),
    6: (
        0.1317,
        [0.6790, 0.4445, 0.9273, 0.9028],
        symmetric(2.8046, 3.6776, 3.6066, 5.5128, 3.9612, 3.1241),
        6,
        [*POLICIES, "LQ", "SQ"],
    ),
}


def verdicts(capacities):
    grid = {
        "capacities": capacities,
        "arrival_rates": [[load / 3] * 3 for load in (0.6, 0.7, 0.8, 0.9)],
        # The paper does not list its 35 matrices. This rule gives 35.
        "setup_times": [symmetric(*s) for s in itertools.combinations_with_replacement([0.5, 1, 2, 4, 6], 3)],
        "policy": POLICIES,
    }
    rows = solved(mf.sweep({"model": "polling", "service_times": 1}, grid))

    def by_policy(key):
        """Return, for each policy, an array with a row for each capacity."""
        return dict(
            zip(
                POLICIES,
                np.reshape([row[key] for row in rows], (len(capacities), -1, 5)).transpose(2, 0, 1),
                strict=True,
            )
        )

    value, bound = by_policy("throughput"), by_policy("bound.throughput")

    def beats(first, second):
        """Return where one policy is proven better than another. Elsewhere it is worse or tied."""
        return value[first] - value[second] > bound[first] + bound[second]

    cases, others = value["cyclic"].size, POLICIES[1:]
    print(f"{cases} cases, {len(rows)} solves; largest bound {max(map(np.max, bound.values())):.1e}")
    for policy in POLICIES:
        print(f"mean throughput, {policy}: {value[policy].mean():.8f}")

    against = (beats("SPT", "SOT") | beats("LOT", "LPT")).sum()
    print(f"\nFact 1(a), SOT >= SPT and LPT >= LOT: {'fails' if against else 'holds'}; {against} cases against")
    ahead = (~beats("LPT", "SOT")).sum(axis=1)
    verdict = "holds" if ahead[0] == cases // len(capacities) else "only a tendency"
    print(f"Fact 1(b), SOT >= LPT for small buffers: {verdict}; of {cases // len(capacities)} cases, true in")
    print("   " + ", ".join(f"{count} at N = {size}" for size, count in zip(capacities, ahead, strict=True)))

    above, below = [beats("cyclic", other) for other in others], [beats(other, "cyclic") for other in others]
    between = (np.any(above, axis=0) & np.any(below, axis=0)).sum()
    print(f"Fact 2, cyclic is mostly neither best nor worst: {'holds' if 2 * between > cases else 'fails'}; ", end="")
    print(f"between in {between}, best in {np.all(above, axis=0).sum()}, worst in {np.all(below, axis=0).sum()}")

    beaten = np.any([beats(other, "LPT") & beats(other, "SOT") for other in POLICIES], axis=0)
    print(f"Hypothesis 1, LPT or SOT is best: {'fails' if beaten.any() else 'holds'}; {beaten.sum()} cases against")
    if beaten.any():
        lead = np.where(beaten, np.max(list(value.values()), axis=0) / np.maximum(value["LPT"], value["SOT"]) - 1, 0)
        best = max(rows[5 * lead.argmax() :][:5], key=lambda row: row["throughput"])
        print(
            f"   {best['parameter.policy']} leads both by up to {lead.max():.2%}: N = {best['parameter.capacities']},",
            end=" ",
        )
        print(f"load {sum(best['parameter.arrival_rates']):.1f}, setups {best['parameter.setup_times']}")


def figure(number, folder, largest):
    arrival_rate, rates, setups, last, policies = FIGURES[number]
    times = [{"rate": rate} for rate in rates]
    system = Polling(arrival_rates=[arrival_rate] * len(rates), service_times=times, capacities=2, setup_times=setups)
    rows = solved(mf.sweep(system, {"capacities": range(2, min(last, largest) + 1), "policy": policies}))
    rows.plot(folder / f"feng_figure_{number}.png", x="capacities", measures=["throughput"])
    groups = [rows[start : start + len(policies)] for start in range(0, len(rows), len(policies))]
    winners = [max(group, key=lambda row: row["throughput"])["parameter.policy"] for group in groups]
    print(f"figure {number}, best policy from N = 2 on: {' '.join(winners)}")


chosen = options(__doc__)
verdicts([2] if chosen.quick else [2, 4, 6, 8, 10, 12, 14])
print()
for number in FIGURES:
    figure(number, chosen.figures, 3 if chosen.quick else 14)
