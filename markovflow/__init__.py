"""Exact solver for Markov models of manufacturing and queueing, with proven error bounds.

The names in ``__all__`` and the classes of ``markovflow.generators`` are the public interface. Rows of a matrix are
source states, ``distribution @ generator == 0``, and indices start at 0.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING

# Python started inside a checkout finds this folder first, but `generators` only in the installed package.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

if TYPE_CHECKING:
    from markovflow.analysis.absorption import absorption_probabilities as absorption_probabilities
    from markovflow.analysis.passage import passage_time as passage_time
    from markovflow.analysis.sensitivity import sensitivities as sensitivities
    from markovflow.analysis.transient import transient as transient
    from markovflow.analysis.variance import variance_rate as variance_rate
    from markovflow.api import build as build
    from markovflow.api import solve as solve
    from markovflow.chain import Chain as Chain
    from markovflow.errors import ConvergenceError as ConvergenceError
    from markovflow.errors import MarkovflowError as MarkovflowError
    from markovflow.errors import ModelError as ModelError
    from markovflow.errors import StateLimitError as StateLimitError
    from markovflow.generators.lines.lean import lean_buffering as lean_buffering
    from markovflow.io.exchange import load as load
    from markovflow.io.exchange import save as save
    from markovflow.own_models.explore import explore as explore
    from markovflow.qbd.solution import solve_qbd as solve_qbd
    from markovflow.simulation.runs import simulate as simulate
    from markovflow.solution import Solution as Solution
    from markovflow.studies.approximation import approximate as approximate
    from markovflow.studies.comparison import compare as compare
    from markovflow.studies.design import allocate_buffers as allocate_buffers
    from markovflow.studies.design import smallest_buffers as smallest_buffers
    from markovflow.studies.sweeps import sweep as sweep

# Names load on first use, so that the command can answer Ctrl-C and --help before NumPy and Numba are in.
_HOMES = {
    "Chain": "chain",
    "ConvergenceError": "errors",
    "MarkovflowError": "errors",
    "ModelError": "errors",
    "Solution": "solution",
    "StateLimitError": "errors",
    "absorption_probabilities": "analysis.absorption",
    "allocate_buffers": "studies.design",
    "approximate": "studies.approximation",
    "build": "api",
    "compare": "studies.comparison",
    "explore": "own_models.explore",
    "lean_buffering": "generators.lines.lean",
    "load": "io.exchange",
    "passage_time": "analysis.passage",
    "save": "io.exchange",
    "sensitivities": "analysis.sensitivity",
    "simulate": "simulation.runs",
    "smallest_buffers": "studies.design",
    "solve": "api",
    "solve_qbd": "qbd.solution",
    "sweep": "studies.sweeps",
    "transient": "analysis.transient",
    "variance_rate": "analysis.variance",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name == "generators":
            return importlib.import_module("markovflow.generators")
        if name not in _HOMES:
            raise AttributeError(f"module 'markovflow' has no attribute {name!r}")
        globals()[name] = value = getattr(importlib.import_module(f"markovflow.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "generators"]
