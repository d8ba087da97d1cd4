"""The parts of the performance page. Each measures, and yields its lines of Markdown."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.trial import Model, Result, measure

ROOT = Path(__file__).parent.parent
SUITE = {case["id"]: case["model"] for case in json.loads((ROOT / "benchmarks" / "speed.json").read_text())}
STORM_LIMIT, SCIPY_LIMIT, OUR_LIMIT = 75, 20, 1800


def _line(machines: int, buffers: int, **more: Any) -> Model:
    times = [{"rate": (1.0, 1.09, 1.06, 1.03)[machine % 4]} for machine in range(machines)]
    sizes = [buffers] * (machines - 1)
    return {"model": "flow_line", "processing_times": times, "buffers": sizes, "blocking": "before_service", **more}


def _failing(machines: int, rate: float) -> dict[str, Any]:
    return {"uptimes": [{"rate": rate}] * machines, "repair_times": [{"rate": 10 * rate}] * machines}


OTHERS = {
    "polling-2-queues-of-250": SUITE["polling-3-queues"]
    | {"arrival_rates": [0.45, 0.5], "capacities": 250, "setup_times": [[0, 0.5], [1.0, 0]]},
    "line-11-machines": _line(11, 2),
    "line-4-slow-failures": _line(4, 24, **_failing(4, 1e-4)),
}


def _row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _header(*cells: str) -> Iterator[str]:
    yield _row(*cells)
    yield "|---" * len(cells) + "|"


@functools.cache
def _ours(name: str, tool: str = "ours", one_core: bool = False) -> Result:
    result = measure(tool, (SUITE | OTHERS)[name], OUR_LIMIT, one_core=one_core)
    if result is None:
        raise SystemExit(f"markovflow failed on {name}")
    return result


def _run_row(name: str, label: str, run: Result | None, limit: float) -> str:
    ours, truth = _ours(name), _ours(name, "reference")
    if run is None:
        return _row("", label, f"over {limit} s", f"over {limit / ours['seconds']:.0f}", "", "")
    error = abs(run["throughput"] - truth["throughput"])
    ratio, memory = run["seconds"] / ours["seconds"], run["memory"] / 1e6
    return _row("", label, f"{run['seconds']:.2f} s", f"{ratio:.1f}", f"{memory:,.0f} MB", f"{error:.0e}")


def _against_storm(models: Sequence[str]) -> Iterator[str]:
    yield from _header("model", "tool", "time", "times ours", "peak memory", "error of throughput")
    ratios: dict[tuple[str, bool], list[float]] = {}
    stopped = set()
    for name in models:
        ours = _ours(name)
        yield _row(f"**{name}**", f"{ours['states']:,} states", "", "", "", "")
        yield _run_row(name, f"ours ({ours['method']}; proven {ours['error_bound']:.0e})", ours, OUR_LIMIT)
        yield _run_row(name, "ours, one core", _ours(name, one_core=True), OUR_LIMIT)
        for setting in ("fast", "sound"):
            run = measure(f"storm-{setting}", (SUITE | OTHERS)[name], STORM_LIMIT)
            yield _run_row(name, f"Storm, {setting}", run, STORM_LIMIT)
            stopped |= set() if run else {setting}
            for one_core in (False, True):
                seconds = _ours(name, one_core=True)["seconds"] if one_core else ours["seconds"]
                ratios.setdefault((setting, one_core), []).append((run["seconds"] if run else STORM_LIMIT) / seconds)
    yield ""
    yield from _header("Storm's time over ours", "geometric mean", "least", "geometric mean, one core", "least")
    for setting in ("fast", "sound"):
        over = "over " * (setting in stopped)
        both = (ratios[setting, one_core] for one_core in (False, True))
        yield _row(
            setting, *(f"{over}{figure(each):.1f}" for each in both for figure in (statistics.geometric_mean, min))
        )


def storm() -> Iterator[str]:
    """Against Storm"""
    yield "Storm builds each model from generated PRISM text. Its fast setting promises nothing, and its sound one a"
    yield "relative 1e-6. It computes the throughput alone; we compute and prove every measure."
    yield ""
    yield from _against_storm(list(SUITE))


def others() -> Iterator[str]:
    """Other sizes and loads"""
    yield "Two queues at load 0.95, a long line with small buffers, and failures 10,000 times slower than processing."
    yield ""
    yield from _against_storm(list(OTHERS))


def scipy() -> Iterator[str]:
    """Against SciPy"""
    yield "SciPy gets the finished matrix, with one state's weight fixed. GMRES restarts every 50 steps and stops at a"
    yield "relative residual of 1e-10 or after 1,000 steps; `spilu` has `drop_tol=0.01, fill_factor=3`, unpermuted."
    yield ""
    yield from _header("model", "tool", "time", "times ours", "peak memory", "error of throughput")
    for name, model in SUITE.items():
        yield _row(f"**{name}**", "", "", "", "", "")
        for tool, label in (("spsolve", "spsolve"), ("gmres", "GMRES with spilu")):
            yield _run_row(name, label, measure(tool, model, SCIPY_LIMIT), SCIPY_LIMIT)


def scale() -> Iterator[str]:
    """Scale"""
    yield "Peak memory is the whole process's, about 200 MB of Python and its libraries included."
    yield ""
    yield from _header(
        "model", "states", "transitions", "method", "time", "a transition", "peak memory", "a transition"
    )
    models = {f"8 machines, buffers of {size}": _line(8, size) for size in (5, 8, 10)}
    models |= {
        f"2 unreliable machines, buffer of {size:,}": _line(2, size, **_failing(2, 0.01)) for size in (10**5, 10**6)
    }
    for name, model in models.items():
        run = measure("ours", model, OUR_LIMIT)
        if run is None:
            yield _row(name, "not solved", *[""] * 6)
            continue
        count, seconds, memory = run["transitions"], run["seconds"], run["memory"]
        costs = (
            f"{seconds:.2f} s",
            f"{1e9 * seconds / count:.0f} ns",
            f"{memory / 1e6:,.0f} MB",
            f"{memory / count:.0f} B",
        )
        yield _row(name, f"{run['states']:,}", f"{count:,}", run["method"], *costs)


def families() -> Iterator[str]:
    """Other families"""
    import markovflow as mf
    from benchmarks.families import models, timing

    yield "The peer here is our own flow line. A time is processor time on all cores, the least of three runs, for"
    yield "building and solving a model of `benchmarks/families.py`."
    yield ""
    yield from _header("family", "states", "transitions", "time", "a transition", "times the flow line's")
    peer = None
    for little, model in zip(models(large=False), models(large=True), strict=True):
        mf.solve(little)
        run = timing(model)
        cost = 1e9 * run.seconds / run.transitions
        peer = peer or cost
        figures = (f"{run.seconds:.1f} s", f"{cost:.0f} ns", f"{cost / peer:.2f}")
        yield _row(f"`{model['model']}`", f"{run.states:,}", f"{run.transitions:,}", *figures)


def bandwidth() -> Iterator[str]:
    """Memory bandwidth"""
    run = measure("bandwidth", _line(8, 8), OUR_LIMIT)
    assert run is not None
    yield "On the line of 10 million states, the kernel of one iteration (both ILU sweeps and the product) moves"
    yield f"{run['iteration'] / 1e9:.1f} GB/s on one core, counting each array once for each loop that uses it. That is"
    yield f"{run['iteration'] / run['copy']:.0%} of the {run['copy'] / 1e9:.1f} GB/s that a plain copy moves."


def small() -> Iterator[str]:
    """Small models"""
    import markovflow as mf

    def seconds(*arguments: str, **environment: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
        return time.perf_counter() - began

    def in_process(model: Any) -> float:
        began = time.perf_counter()
        mf.solve(model)
        return time.perf_counter() - began

    example = str(ROOT / "examples" / "polling.toml")
    solve, imports = ("-m", "markovflow", "solve", example), ("-c", "import numba, scipy.sparse.csgraph")
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(*solve, NUMBA_CACHE_DIR=cache)
        pairs = [(seconds(*solve, NUMBA_CACHE_DIR=cache), seconds(*imports)) for _ in range(7)]
    later, floor = map(statistics.median, zip(*pairs, strict=True))
    model = mf.build(example).model
    yield from _header("`examples/polling.toml`, 903 states", "time")
    yield _row("the command's very first run, which compiles", f"{first:.1f} s")
    yield _row("later runs", f"{later:.2f} s, {later / floor:.1f} times `{imports[1]}`")
    yield _row(
        "`mf.solve` in a running process", f"{1e3 * statistics.median(in_process(model) for _ in range(51)):.1f} ms"
    )


SECTIONS = {section.__name__: section for section in (storm, others, scipy, scale, families, bandwidth, small)}
