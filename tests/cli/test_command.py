import json
import os
import pkgutil
import re
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT, command

import markovflow as mf
from markovflow.cli import commands, main
from markovflow.modeling.registry import family_names

LINE = 'model = "flow_line"\nprocessing_times = [1, 1, 1]\nbuffers = [0, 0]\n'
HUGE = ["--set", f"processing_times={[1] * 30}", "--set", "buffers=1000"]
unix_only = pytest.mark.skipif(sys.platform != "linux", reason="uses terminals, signals and limits as Linux has them")


@pytest.fixture
def line(tmp_path):
    path = tmp_path / "line.toml"
    path.write_text(LINE)
    return path


def test_the_table_shows_proven_digits_the_size_and_the_method(run, line):
    status, output, errors = run("solve", line)
    assert (status, errors) == (0, "")
    assert "flow_line: 8 states, 14 transitions\nmethod: gth" in output
    assert re.search(r"^throughput +0\.564102564103 +\d\.\de-1[56]$", output, re.MULTILINE)


def test_json_is_complete_repeatable_and_can_be_solved_again(run, line, tmp_path):
    output = command("solve", line, "--json").stdout
    report = json.loads(output)
    assert list(report) == ["version", "model", "states", "transitions", "method", "error_bound", "measures", "bounds"]
    assert report["model"]["blocking"] == "after_service"
    assert report["measures"]["throughput"] == mf.solve(report["model"]).measures["throughput"]
    (tmp_path / "again.json").write_text(output)
    assert run("solve", tmp_path / "again.json", "--json") == (0, output, "")


def test_set_changes_keys_entries_and_parts_of_times(run, line):
    changes = ["buffers[1]=3", "blocking=before_service", "processing_times[0].scv=2", "uptimes=[null, 9, null]"]
    changes += ["repair_times={rate = 2}"]
    model = json.loads(run("solve", line, "--json", *(f"--set={change}" for change in changes))[1])["model"]
    assert model["buffers"] == [0, 3]
    assert model["processing_times"][0] == {"mean": 1, "scv": 2}
    assert (model["blocking"], model["uptimes"], model["repair_times"]) == (
        "before_service",
        [None, 9, None],
        {"rate": 2},
    )


@pytest.mark.parametrize("family", family_names())
def test_every_family_is_listed_and_its_new_file_runs(run, family, tmp_path):
    assert re.search(rf"^{family} +\w", run("models")[1], re.MULTILINE)
    (tmp_path / "new.toml").write_text(run("new", family)[1])
    assert run("solve", tmp_path / "new.toml")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "bufers=[1, 1]"], "unknown key 'bufers'; did you mean 'buffers'?"),
        (["--set", "buffers=[1]"], "buffers has 1 entry; give 2"),
        (["--set", "processing_times[1]=-1"], "processing_times[1] is -1; it must be positive"),
        (["--set", "buffers[0]=1.5"], "buffers[0] is 1.5; give a whole number"),
        (["--set", "processing_times[0].scv=1e-12"], "give an scv of at least 0.001"),
        (["--set", "model=flowline"], "did you mean 'flow_line'?"),
        (["--set", "buffers[5]=1"], "buffers has 2 entries"),
        (["--set", "buffers"], "write KEY=VALUE"),
        (["--set", "buffers=__import__('os')"], "is not a value"),
        (["--tolerance", "0"], "tolerance is 0.0"),
        (["--max-states", "7"], "more states (about 8) than the limit of 7"),
        (HUGE, "about 1.1e+87 states"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(run, line, arguments, message):
    status, output, errors = run("solve", line, *arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("buffers = [1]", "the key 'model' is missing"),
        ('model = "flow_line"', "lacks the key 'processing_times'"),
        ("model = flow_line", "line 1, column 9) in 'model = flow_line'; put names in double quotes"),
        ('{"model": "polling", "model": "flow_line"}', "appears twice"),
        ('{"model": "flow_line", "processing_times": [1, NaN], "buffers": [1]}', "processing_times[1] is nan"),
    ],
)
def test_a_faulty_file_is_named_with_the_cause(run, line, text, message):
    line.write_text(text)
    status, _, errors = run("solve", line)
    assert status == 2
    assert "line.toml: " in errors
    assert message in errors


def test_a_failed_solve_gets_status_1(run, line):
    status, output, errors = run("solve", line, "--tolerance", "1e-25")
    assert (status, output) == (1, "")
    assert "the best proven error bound is" in errors


@unix_only
@pytest.mark.parametrize("size", [HUGE, ["--set", "buffers=5000"]])
def test_an_oversized_model_is_refused_under_a_limit_on_address_space(line, size):
    import resource

    done = command("solve", line, *size, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)))
    assert done.returncode == 2
    assert re.fullmatch(
        r"markovflow: error: the model has about \S+ states, which need .* available; .*\n", done.stderr
    )


@unix_only
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_work(line, tmp_path):
    import pty
    import select

    def interrupt_after(text, **environment):
        arguments = ["solve", line, "--set", f"processing_times={[1] * 8}", "--set", "buffers=6"]
        reader, writer = pty.openpty()
        call = [sys.executable, "-m", "markovflow", *arguments]
        process = subprocess.Popen(call, stdout=subprocess.PIPE, stderr=writer, env=os.environ | environment, cwd=ROOT)
        seen, deadline = b"", time.monotonic() + 200
        while not re.search(text, seen) and process.poll() is None and time.monotonic() < deadline:
            seen += os.read(reader, 4096) if select.select([reader], [], [], 0.1)[0] else b""
        process.send_signal(signal.SIGINT)
        output = process.communicate(timeout=60)[0]
        while select.select([reader], [], [], 0)[0]:
            seen += os.read(reader, 4096)
        os.close(reader)
        os.close(writer)
        assert re.search(text, seen)
        assert (process.returncode, output) == (130, b"")
        assert b"interrupted" in seen
        assert b"Traceback" not in seen

    interrupt_after(rb"compiling", NUMBA_CACHE_DIR=str(tmp_path))
    interrupt_after(rb"[\d,]+ states found|step \d+")


def test_a_chain_with_several_classes_is_solved_from_a_named_start(run, tmp_path):
    path = tmp_path / "game.csv"
    path.write_text(",lost,playing,won\nlost,1,0,0\nplaying,1/8,1/2,3/8\nwon,0,0,1\n")
    assert "more than one closed class" in run("solve", path)[2]
    for start in ("playing", "state == playing", "1"):
        found = json.loads(run("solve", path, "--initial", start, "--json", "--distribution")[1])["distribution"]
        assert found["states"] == [["lost"], ["playing"], ["won"]]
        assert found["probabilities"] == pytest.approx([0.25, 0, 0.75], abs=1e-15)
    assert "did you mean 'playing'" in run("solve", path, "--initial", "state = playin")[2]
    assert "holds names" in run("solve", path, "--initial", "state > 1")[2]


@pytest.mark.parametrize("name", ["", *(module.name for module in pkgutil.iter_modules(commands.__path__))])
def test_help_is_printed(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*name.split(), "--help"])
    shown = capsys.readouterr().out
    assert stop.value.code == 0
    assert shown.startswith(f"usage: markovflow {name}")
    assert "%%" not in shown


def test_a_suggestion_says_what_it_means(run):
    path = ROOT / "examples" / "pull_line.toml"
    assert "'processing_times'? That is: the time of each" in run("solve", path, "--set", "processing_rates=[1]")[2]
    assert "'installation_kanban' or 'echelon_kanban' or" in run("solve", path, "--set", "policy=kanban")[2]
    assert "--measure" in run("sensitivities", ROOT / "examples" / "dual_sourcing.toml")[2]
