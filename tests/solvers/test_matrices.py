import re
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from support import cases

import markovflow as mf


def chain_of(case, form=lambda matrix: matrix):
    rows, columns, values = zip(*case["entries"], strict=True) if case["entries"] else ((), (), ())
    matrix = sparse.coo_array((np.array(values), (np.array(rows, int), np.array(columns, int))), (case["size"],) * 2)
    make = mf.Chain.from_generator if case["time"] == "continuous" else mf.Chain.from_transition_matrix
    return make(form(matrix))


FORMS = {"coo": lambda matrix: matrix, "csc": sparse.csc_matrix, "lists": lambda matrix: matrix.toarray().tolist()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", cases("matrices", lambda case: "stationary" in case))
def test_hard_matrix_is_solved_within_its_bound(case, form):
    result = mf.solve(chain_of(case, FORMS[form]), initial=case.get("initial"))
    rounding_of_the_reference = 2.0**-53
    assert np.abs(result.distribution - case["stationary"]).sum() <= result.error_bound + rounding_of_the_reference
    assert result.error_bound <= 1e-10
    np.testing.assert_allclose(result.distribution, case["stationary"], rtol=1e-12, atol=1e-280)


@pytest.mark.parametrize("method", ["gth", "ilu", "multilevel"])
@pytest.mark.parametrize("case", cases("matrices", lambda case: "stationary" in case))
def test_no_forced_method_is_silently_wrong(case, method):
    try:
        result = mf.solve(chain_of(case), initial=case.get("initial"), method=method)
    except mf.ConvergenceError as error:
        result = error.result
    assert np.abs(result.distribution - case["stationary"]).sum() <= result.error_bound + 2.0**-53


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", cases("matrices", lambda case: "error" in case))
def test_faulty_matrix_is_refused_with_the_cause(case, form):
    with pytest.raises(mf.ModelError, match=re.escape(case["error"])):
        mf.solve(chain_of(case, FORMS[form]))


def test_float32_entries_are_taken_as_they_are():
    (case,) = (case.values[0] for case in cases("matrices", lambda case: case["id"] == "float32-rows"))
    result = mf.solve(chain_of(case, lambda matrix: matrix.toarray().astype(np.float32)))
    np.testing.assert_allclose(result.distribution, case["stationary"], rtol=1e-14)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_sparse_format_is_read(kind):
    chain = mf.Chain.from_generator(sparse.csr_array([[-1, 1], [3, -3]]).asformat(kind))
    assert mf.solve(chain).distribution.tolist() == [0.75, 0.25]


def test_the_callers_arrays_are_neither_changed_nor_kept():
    data, indices, indptr = np.array([0.5, -1, 0.5, 0, 3, -3]), np.array([1, 0, 1, 1, 0, 1]), np.array([0, 3, 6])
    matrix = sparse.csr_array((data, indices, indptr))
    before = [array.copy() for array in (matrix.data, matrix.indices, matrix.indptr)]
    chain = mf.Chain.from_generator(matrix)
    assert all(map(np.array_equal, before, (matrix.data, matrix.indices, matrix.indptr)))
    matrix.data[:] = 7
    chain.generator.data[:] = 7
    assert mf.solve(chain).distribution.tolist() == [0.75, 0.25]


def test_repeats_are_summed_in_double_precision():
    matrix = sparse.coo_array(
        (np.array([100, 100, -100, -100, 50, -50], np.int8), ([0, 0, 0, 0, 1, 1], [1, 1, 0, 0, 0, 1]))
    )
    assert mf.Chain.from_generator(matrix).generator.toarray().tolist() == [[-200, 200], [50, -50]]


def test_a_discrete_chain_has_the_generator_p_minus_i():
    chain = mf.Chain.from_transition_matrix([[Fraction(3, 4), Fraction(1, 4)], [1, 0]])
    assert isinstance(chain.generator, sparse.csr_array)
    assert chain.generator.toarray().tolist() == [[-0.25, 0.25], [1, -1]]


@pytest.mark.parametrize("scale", [1e-300, 5e-324, 1e300])
def test_rates_at_the_ends_of_the_range(scale):
    result = mf.solve(mf.Chain.from_generator(np.array([[-1, 1, 0], [0, -2, 2], [4, 0, -4]]) * scale))
    np.testing.assert_allclose(result.distribution, np.array([4, 2, 1]) / 7, rtol=1e-15)


def test_rates_from_both_ends_of_the_range_at_once():
    generator = [[-1e-300, 1e-300, 0], [1e300, -2e300, 1e300], [0, 3e-300, -3e-300]]
    np.testing.assert_allclose(mf.solve(mf.Chain.from_generator(generator)).distribution, [0.75, 0, 0.25], rtol=1e-15)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[-1, 1, 0], [1, -1, 0]], "must be square"),
        ([], "must be square"),
        ([[-1, 1], [1]], "rows of equal length"),
        ([["a", "b"], ["c", "d"]], "real numbers"),
        (np.array([[-1, 1], [1, -1]], complex), "real numbers"),
        ([[-np.inf, np.inf], [1, -1]], "infinite entry in row 0"),
        ([[0.5, 0.5], [0.25, 0.75]], "from_transition_matrix"),
        ([[-1, 3], [1, -3]], "transposed"),
    ],
)
def test_what_is_not_a_generator_is_refused(matrix, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.Chain.from_generator(matrix)


def test_a_negative_probability_on_the_diagonal_is_refused():
    with pytest.raises(mf.ModelError, match="negative probability in row 0"):
        mf.Chain.from_transition_matrix([[-0.5, 1.5], [0.5, 0.5]])
