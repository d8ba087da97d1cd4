import pytest
from support import assert_meets, cases

import markovflow as mf

POLLING = cases("polling", lambda case: not case["id"].startswith("wait"))


@pytest.mark.parametrize("case", POLLING + cases("flow_line"))
def test_reference_case_is_met(case):
    result = mf.solve(case["model"])
    assert result.error_bound <= 1e-10
    assert result.bounds.keys() == result.measures.keys()
    assert_meets(result.measures, case)
