"""Reference cases and independent truth, for all tests."""

import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def cases(name, keep=lambda case: "approximation" not in case):
    """Return the cases of a file in tests/cases as parameters."""
    listed = json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())
    return [pytest.param(case, id=case["id"]) for case in listed if keep(case)]


def assert_meets(measures, case):
    for name, expected in case["expect"].items():
        assert np.shape(measures[name]) == np.shape(expected), name
        np.testing.assert_allclose(measures[name], expected, rtol=0, atol=case["atol"], err_msg=name)


def assert_within_bound(result, name, exact, most=1e-10):
    """Check a measure against exact rationals: its bound covers the error, and is worth having."""
    values, bounds = np.ravel(result.measures[name]), np.ravel(result.bounds[name])
    for value, bound, truth in zip(values, bounds, np.ravel(np.array(exact, dtype=object)), strict=True):
        assert abs(Fraction(value) - truth) <= Fraction(bound) <= most, name


def assert_agree(first, second, names=None):
    """Check that two results' intervals overlap, as they must if the models are the same."""
    for name in names or first.measures:
        gap = np.abs(first.measures[name] - second.measures[name])
        assert np.all(gap <= first.bounds[name] + second.bounds[name]), name
        assert np.all(gap <= 1e-9), name


def solve_rationals(matrix, vector):
    """Solve a regular linear system in Fractions, by plain Gaussian elimination."""
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=True)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [Fraction(value) / rows[k][k] for value in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k]:
                rows[i] = [value - row[k] * other for value, other in zip(row, rows[k], strict=True)]
    return [row[-1] for row in rows]


def rational_generator(rates):
    """Return the generator in Fractions whose off-diagonal entries are those given."""
    generator = [[Fraction(value) if i != j else 0 for j, value in enumerate(row)] for i, row in enumerate(rates)]
    for i, row in enumerate(generator):
        row[i] = -sum(row)
    return generator


def exact_stationary(rates):
    """Return the stationary distribution of a chain with one closed class, in Fractions."""
    columns = list(zip(*rational_generator(rates), strict=True))
    return solve_rationals([[1] * len(columns), *columns[1:]], [1] + [0] * (len(columns) - 1))


def true_error(distribution, exact):
    return sum(abs(Fraction(value) - truth) for value, truth in zip(distribution, exact, strict=True))


def with_diagonal(rates):
    """Return a dense generator with these off-diagonal rates."""
    generator = np.array(rates, dtype=float)
    np.fill_diagonal(generator, 0)
    return generator - np.diag(generator.sum(axis=1))


def command(*arguments, **options):
    """Run the command in a process of its own."""
    line = [sys.executable, "-m", "markovflow", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)
