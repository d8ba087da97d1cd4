"""Time transients, passage times and absorption on 250,200 states, beside SciPy and Storm.

Run ``OPENBLAS_NUM_THREADS=1 python -m benchmarks.transients``, since idle BLAS threads count as CPU time. Times are CPU
seconds on a chain that is already built. Neither peer proves a bound: SciPy has none, and Storm runs
at its default precision of 1e-6.
"""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import expm_multiply

import markovflow as mf
from benchmarks.prism import program

HORIZON = 200
FULL, OTHER_FULL = "n0>=25", "n2>=25"  # the PRISM program also counts the part on the next machine


def timed(work: Callable[[], Any]) -> tuple[float, float]:
    began = time.process_time()
    return float(work()), time.process_time() - began


def storm_checker(model: dict[str, Any], formulas: list[str]) -> Callable[[str], float] | None:
    """Build the model in Storm, if that is installed, and return a function that evaluates one of ``formulas``."""
    try:
        import stormpy
    except ImportError:
        return None
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.prism"
        path.write_text(program(model) + 'rewards "time"\n  true : 1;\nendrewards\n')
        parsed = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties("; ".join(formulas), context=parsed)
    built = stormpy.build_model(parsed, properties)

    def check(formula: str) -> float:
        result = stormpy.model_checking(built, properties[formulas.index(formula)], environment=stormpy.Environment())
        return float(result.get_value(built.initial_states[0]))

    return check


def analyses(model: dict[str, Any]) -> list[tuple[str, Callable[[], Any], str, Callable[[], Any] | None]]:
    """Return a name, our computation, Storm's formula and SciPy's computation for each analysis."""
    chain = mf.build(model)
    start = np.eye(1, chain.size, chain.initial)[0]
    full, other_full = (chain.states[:, index] == model["buffers"][index] for index in (0, 2))
    other_full &= ~full
    stopped = diags_array(1.0 * ~full) @ chain.generator
    return [
        (
            f"P(buffer 0 is full at time {HORIZON})",
            lambda: mf.transient(chain, HORIZON).distributions[0] @ full,
            f"P=? [F[{HORIZON},{HORIZON}] {FULL}]",
            lambda: expm_multiply(chain.generator.T * HORIZON, start) @ full,
        ),
        (
            f"output until time {HORIZON}",
            lambda: mf.transient(chain, HORIZON).accumulated["throughput"][0],
            f'R{{"throughput"}}=? [C<={HORIZON}]',
            None,
        ),
        (
            "mean time to fill it (ours: variance too)",
            lambda: mf.passage_time(chain, full).mean,
            f'R{{"time"}}=? [F {FULL}]',
            None,
        ),
        (
            f"P(filled by time {HORIZON}) (ours: moments too)",
            lambda: mf.passage_time(chain, full).cdf(HORIZON),
            f"P=? [F<={HORIZON} {FULL}]",
            lambda: expm_multiply(stopped.T * HORIZON, start) @ full,
        ),
        (
            "P(it fills before buffer 2)",
            lambda: mf.absorption_probabilities(chain, [full, other_full]).probabilities[0],
            f"P=? [!({OTHER_FULL}) U {FULL}]",
            None,
        ),
    ]


def main() -> None:
    cases = json.loads(Path(__file__).with_name("speed.json").read_text())
    model = next(case["model"] for case in cases if case["id"] == "line-4-unreliable")
    for _, ours, _, _ in analyses(model | {"buffers": [6, 6, 6]}):  # compile the kernels
        ours()
    listed = analyses(model)
    storm = storm_checker(model, [formula for _, _, formula, _ in listed])
    for name, ours, formula, scipy in listed:
        value, seconds = timed(ours)
        print(f"{name}: {value:.12g} in {seconds:.1f} s", flush=True)
        for peer, work in (("Storm", storm and (lambda formula=formula: storm(formula))), ("SciPy", scipy)):
            if work:
                other, other_seconds = timed(work)
                print(
                    f"  {peer}: {other_seconds / seconds:.2g} times as long, {abs(other / value - 1):.0e} off",
                    flush=True,
                )


if __name__ == "__main__":
    main()
