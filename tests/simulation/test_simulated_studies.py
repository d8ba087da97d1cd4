import json

import pytest
from support import ROOT

import markovflow as mf

LINE = {"model": "flow_line", "processing_times": [1, 1], "buffers": [0]}
GRID = {"buffers[0]": [1, 7]}  # throughputs of 3/4 and 9/10
OPTIONS = {"max_states": 5, "simulate": {"jobs": 100_000}}


def test_only_oversized_points_are_simulated_and_they_are_marked(tmp_path):
    rows = mf.sweep(LINE, GRID, output=tmp_path / "rows.csv", **OPTIONS)
    small, large = rows
    assert small["simulated"] is False and "bound.throughput" in small and "half_width.throughput" not in small
    assert large["simulated"] is True and "bound.throughput" not in large and "states" not in large
    assert abs(large["throughput"] - 0.9) < 2 * large["half_width.throughput"] < 0.02
    assert "1 simulated" in repr(rows) and "+/-" in repr(rows).splitlines()[-1]
    assert "simulated, 95%" in rows.plot().axes[0].get_legend_handles_labels()[1]
    assert "simulate" in mf.sweep(LINE, GRID, max_states=5)[1]["error"]

    resumed = mf.sweep(LINE, GRID, output=tmp_path / "rows.csv", **OPTIONS)
    assert list(map(dict, resumed)) == list(map(dict, rows)) and resumed[1]["simulated"] is True
    with pytest.raises(mf.ModelError, match="different study"):
        mf.sweep(LINE, GRID, output=tmp_path / "rows.csv")


def test_a_comparison_says_which_references_are_estimates():
    result = mf.compare(LINE, lambda model: 1.0, grid=GRID, **OPTIONS)
    exact, estimated = result.measures["throughput"].worst_cases
    assert (exact.simulated, estimated.simulated) == (False, True)
    assert estimated.relative_error == pytest.approx(1 / 9, abs=0.01)
    assert "(simulated)" in repr(result) and "1 simulated" in result.to_latex()


def test_a_run_that_cannot_be_trusted_fails_its_point():
    assert "cannot be trusted" in mf.sweep(LINE, GRID, max_states=5, simulate={"jobs": 200})[1]["error"]


@pytest.mark.parametrize("simulate", [0.01, {"job": 1000}, {"precision": 2}])
def test_faulty_options_are_refused_at_once(simulate):
    with pytest.raises(mf.ModelError, match=r"simulate|precision"):
        mf.sweep(LINE, GRID, simulate=simulate)


def test_the_command_simulates_a_policy_without_a_chain(run):
    flags = ["--set", "setup_times=0.5", "--grid", "policy=cyclic,scaled_age", "--simulate", "jobs=1e5", "--json"]
    status, output, _ = run("sweep", ROOT / "examples" / "polling.toml", *flags)
    assert status == 0
    assert [row["simulated"] for row in json.loads(output)["rows"]] == [False, True]
