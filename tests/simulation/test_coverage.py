"""The intervals are checked against the exact solver."""

import warnings

import numpy as np
import pytest

import markovflow as mf

POLLING = {
    "model": "polling",
    "arrival_rates": [0.3, 0.25, 0.2],
    "service_times": [1.0, {"mean": 0.8, "phases": 2}, {"mean": 0.5, "scv": 2.0}],
    "capacities": [4, 3, 3],
    "setup_times": [[0, 0.5, 0], [0.3, 0, 0.6], [0.2, 0.4, 0]],
    "wait_distribution": True,
}
MIXED = {"initial": [0.3, 0.7], "generator": [[-1.0, 0.5], [0.4, -3.0]]}
LINE = {
    "model": "flow_line",
    "processing_times": [1.0, {"mean": 0.9, "phases": 2}, MIXED],
    "buffers": [2, 3],
    "uptimes": 20,
    "repair_times": 2,
}
SLOTTED = {
    "model": "synchronous_line",
    "failure_probabilities": [0.05, [0.03, 0.02], 0.04],
    "repair_probabilities": [0.3, [0.5, 0.2], 0.25],
    "buffers": [4, 3],
}


def errors_in_half_widths(result, exact):
    """Return each number's error over its half-width. What the exact model never does must never be seen."""
    assert result.measures.keys() == result.half_widths.keys() == exact.keys()
    assert all(np.shape(result.measures[name]) == np.shape(exact[name]) for name in exact)
    values, widths, truth = (
        np.hstack([part[name] for name in exact]) for part in (result.measures, result.half_widths, exact)
    )
    assert not values[truth == 0].any()
    return abs(values - truth)[truth != 0] / widths[truth != 0]


@pytest.mark.parametrize("model", [POLLING, LINE, SLOTTED], ids=lambda model: model["model"])
def test_intervals_cover_the_exact_values_95_times_in_100(model):
    exact = mf.solve(model)
    with warnings.catch_warnings(record=True) as alarms:
        warnings.simplefilter("always")
        runs = [mf.simulate(exact.model, jobs=20_000, seed=seed) for seed in range(200)]
    covered = np.array([errors_in_half_widths(run, exact.measures) <= 1 for run in runs])
    assert 0.93 <= covered.mean() <= 0.97
    assert covered.mean(axis=0).min() >= 0.89  # four standard deviations below
    assert len(alarms) <= 2


@pytest.mark.parametrize(
    "changes",
    [
        *({"policy": policy} for policy in ("LQ", "SQ", "LPT", "SPT", "LOT", "SOT")),
        {"discipline": ["gated", "limited", "exhaustive"], "limits": 2},
        {"policy": "table", "table": [0, 1, 0, 2], "discipline": "gated"},
        {"policy": "table", "table": [0, 0, 1, 2], "roving": True, "discipline": "limited"},
        {"policy": "table", "table": "golden_ratio", "setup_times": [0.2, 1, MIXED], "capacities": 2},
        {"roving": True, "service_times": MIXED},
        {"arrival_rates": [2.0], "service_times": 1, "capacities": 100, "setup_times": 0},
    ],
    ids=str,
)
def test_polling_follows_the_rules_of_the_exact_model(changes):
    exact = mf.solve(POLLING | changes)
    result = mf.simulate(exact.model, jobs=300_000, seed=1)
    if len(exact.model.arrival_rates) == 1:  # overloaded: a rest is too rare to be seen
        exact.measures["idle_fraction"] = 0.0
    assert errors_in_half_widths(result, exact.measures).max() < 2.2


@pytest.mark.parametrize(
    "model",
    [
        LINE | {"servers": [2, 1, 2], "buffers": 1, "interarrival_time": MIXED, "blocking": "before_service"},
        {"model": "quality_line", "failure_rates": [0.1, 0.2], "repair_rates": [0.5, 0.6], "buffers": 4, "cells": 8}
        | {"quality_failure_rates": [0.1, 0.05], "detection_rates": [0.3, 0.4], "feedback_rate": 0.5},
        {"model": "bernoulli_line", "up_probabilities": [0.9, 0.8, 0.85], "buffers": 3},
        {
            "model": "cyclic_line",
            "processing_times": [[1, MIXED], [0.5, 1.2], [1, 0.7]],
            "buffers": 1,
            "order": "random",
        },
        {"model": "shared_buffer_line", "processing_times": [1, MIXED, 0.8], "buffers": 1, "shared_buffer": 1}
        | {"parts": 5, "travel_time": 0.3},
        SLOTTED | {"model": "two_product_line", "buffers": [[2, 1], [2, 2]], "mix_probabilities": 0.6},
    ],
    ids=lambda model: model["model"],
)
def test_a_family_is_simulated_from_its_kernel(model):
    assert errors_in_half_widths(mf.simulate(model, jobs=200_000, seed=2), mf.solve(model).measures).max() < 2.2


def test_a_flow_that_nothing_interrupts_is_no_deadlock():
    line = {"model": "quality_line", "failure_rates": [0, 0], "repair_rates": [1, 1], "buffers": 0}
    assert mf.simulate(line | {"processing_rates": [2, 3]}, jobs=1000).measures["throughput"] == pytest.approx(2)


def test_thirty_machines_keep_their_balance():
    line = mf.simulate(LINE | {"processing_times": [1] * 30, "buffers": 1}, jobs=100_000, seed=1)
    np.testing.assert_allclose(line.measures["utilizations"], line.measures["throughput"], rtol=0.015)
    assert (
        0.2
        < line.measures["throughput"]
        < mf.solve(LINE | {"processing_times": [1] * 4, "buffers": 1}).measures["throughput"]
    )

    slotted = SLOTTED | {"failure_probabilities": [0.02] * 30, "repair_probabilities": [0.3] * 30, "buffers": 4}
    found = mf.simulate(slotted, jobs=300_000, seed=1).measures
    np.testing.assert_allclose(found["down_probabilities"], found["throughput"] * 0.02 / 0.3, rtol=0.08)
    # A line of equal machines looks the same backwards, with holes for parts.
    np.testing.assert_allclose(found["buffer_levels"] + found["buffer_levels"][::-1], 4, rtol=0.03)


def test_a_start_with_too_many_ways_to_list_is_drawn():
    line = LINE | {"processing_times": [1], "buffers": [], "servers": 200, "uptimes": MIXED, "repair_times": 0.5}
    up = 0.3 * 3.5 / 2.8 + 0.7 * 1.4 / 2.8
    result = mf.simulate(line, jobs=100_000, seed=1)
    assert abs(result.measures["throughput"] - 200 * up / (up + 0.5)) < 2 * result.half_widths["throughput"] < 2
