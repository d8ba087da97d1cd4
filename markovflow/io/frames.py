"""A solution as a pandas DataFrame."""

from typing import Any

from markovflow.extras import require
from markovflow.markings import unused
from markovflow.solution import Solution


def solution_frame(solution: Solution) -> Any:
    """Return a row for each state, in the chain's order, with its variables and its probability."""
    pandas = require("pandas", "pandas", "a DataFrame")
    chain = solution.chain
    columns = {
        variable: chain.states[:, place].tolist() if chain._names else chain._column(variable)
        for place, variable in enumerate(chain.variables)
    }
    frame = pandas.DataFrame(columns | {unused("probability", columns): solution.distribution})
    frame.attrs["error_bound"] = solution.error_bound
    return frame
