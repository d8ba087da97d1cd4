from fractions import Fraction

import numpy as np
import pytest

from markovflow import ModelError
from markovflow.modeling.phase_type import FINISH, time


def moments(phase_type):
    """Return the mean and the squared coefficient of variation, from the matrix formulas."""
    order = phase_type.order
    initial, generator = np.zeros(order), np.zeros((order, order))
    for phase, probability in phase_type.phases.starts:
        initial[phase] = probability
    for phase, steps in enumerate(phase_type.phases.steps):
        for target, rate in steps:
            generator[phase, phase] -= rate
            if target != FINISH:
                generator[phase, target] += rate
    first = np.linalg.solve(-generator, np.ones(order))
    mean = initial @ first
    return mean, 2 * initial @ np.linalg.solve(-generator, first) / mean**2 - 1


@pytest.mark.parametrize("scv", [0.001, 0.0123, 0.1, 0.2999, 1 / 3, 0.4, 0.5, 0.75, 1, 1.5, 40, 1e6])
def test_the_two_moment_fit_has_those_moments(scv):
    np.testing.assert_allclose(moments(time({"mean": 2.5, "scv": scv}, "t")), [2.5, scv], rtol=1e-9)


@pytest.mark.parametrize(("scv", "order"), [(1, 1), (0.5, 2), (1 / 3, 3), (0.3, 4), (0.1, 10), (1 / 49, 49), (7, 2)])
def test_the_fit_uses_no_more_phases_than_it_needs(scv, order):
    assert time({"mean": 1, "scv": scv}, "t").order == order


@pytest.mark.parametrize(
    ("written", "mean"),
    [
        (2.5, 2.5),
        ({"Rate": 4}, 0.25),
        ({"mean": 3, "phases": 4.0}, 3),
        ({"rates": [2, 4], "advance": [0.5]}, 0.625),
        ({"rates": [2]}, 0.5),
        ({"initial": [0.5, 0.5], "generator": [[-3, 1], [2, -2]]}, 1.0),
        ({"initial": [1, 0, 0], "generator": [[-0.3, 0.1, 0.2], [0, -1, 0], [0, 0, -1]]}, 13 / 3),
    ],
)
def test_every_form_has_its_mean_and_reads_back(written, mean):
    phase_type = time(written, "t")
    np.testing.assert_allclose([phase_type.mean, moments(phase_type)[0]], mean, rtol=1e-14)
    assert time(phase_type.written(), "t") == phase_type


def test_rounding_is_measured_against_the_decimals_typed():
    assert time(0.5, "t").rounding == 0
    coxian = time({"rates": [1, 1], "advance": [0.999999999]}, "t")
    finish = dict(coxian.phases.steps[0])[FINISH]
    assert abs(Fraction(finish) * 10**9 - 1) <= coxian.rounding < 3e-16


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (0, "t is 0; it must be positive"),
        (float("nan"), "finite"),
        ("1.5", "without quotes"),
        (1e300, "changing the unit"),
        ([1, 2], "a time is"),
        ({"maen": 1}, "did you mean 'mean'"),
        ({"mean": 1, "rate": 1}, "has the keys {mean, rate}"),
        ({"mean": 1, "scv": 1e-12}, "t.scv is 1e-12, which would take more than 1000 phases"),
        ({"mean": 1, "phases": 2.5}, "whole number"),
        ({"mean": 1, "phases": 10**9}, "at most 1,000"),
        ({"rates": [1, 2], "advance": [1.5]}, "between 0 and 1"),
        ({"rates": [1, 2, 3], "advance": [1]}, "t.advance has 1 entry; give 2"),
        ({"initial": [0.5, 0.4], "generator": [[-1, 0], [0, -1]]}, "sums to 0.9"),
        ({"initial": [1, 0], "generator": [[-1]]}, "must be 2 by 2"),
        ({"initial": [1, 0], "generator": [[-1, 2], [0, -1]]}, r"generator\[0\] sums to 1"),
        ({"initial": [1, 0], "generator": [[-1, -1], [0, -1]]}, r"generator\[0\]\[1\] is -1"),
        ({"initial": [1, 0], "generator": [[-1, 1], [1, -1]]}, "never finishes"),
    ],
)
def test_a_faulty_time_is_refused(written, message):
    with pytest.raises(ModelError, match=message):
        time(written, "t")
