"""Time a user's own model beside Storm, and the files of its chain beside Storm's and SciPy's readers.

Run it as ``python benchmarks/own_models.py [CAPACITY]``. Times are CPU seconds; the default has a million states.
"""

import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path

import scipy.io

import markovflow as mf

try:
    import stormpy
except ImportError:
    stormpy = None

tandem = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "tandem.py"))["tandem"]

PROGRAM = """ctmc
const int c = {capacity};
module tandem
  first : [0..c]; phase : [1..2]; second : [0..c];
  [] first<c -> 4*c : (first'=first+1);
  [] first>0 & phase=1 -> 0.2 : (phase'=2);
  [] first>0 & second<c -> (phase=1 ? 1.8 : 2) : (first'=first-1) & (phase'=1) & (second'=second+1);
  [] second>0 -> 4 : (second'=second-1);
endmodule
"""


def unlabelled(state, capacity):
    first, phase, second = state
    if first < capacity:
        yield (first + 1, phase, second), 4 * capacity
    if first > 0 and phase == 1:
        yield (first, 2, second), 0.2
    if first > 0 and second < capacity:
        yield (first - 1, 1, second + 1), 1.8 if phase == 1 else 2.0
    if second > 0:
        yield (first, phase, second - 1), 4.0


def timed(function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def exploring(capacity, folder):
    first, _ = timed(mf.explore, tandem, (0, 1, 0), args=(2,))
    print(f"first call, with compilation: {first:.1f} s\n")
    mf.explore(unlabelled, (0, 1, 0), args=(2,))
    rows = {}
    for name, model in (("compiled", unlabelled), ("compiled, with two labels", tandem)):
        runs = [timed(mf.explore, model, (0, 1, 0), args=(capacity,)) for _ in range(3)]
        chain = runs[0][1]
        rows[name] = chain.size / min(seconds for seconds, _ in runs)
    with warnings.catch_warnings(action="ignore"):
        seconds, small = timed(mf.explore, lambda state: tandem(state, min(capacity, 200)), (0, 1, 0))
    rows["plain Python"] = small.size / seconds
    if stormpy:
        (folder / "tandem.sm").write_text(PROGRAM.format(capacity=capacity))
        program = stormpy.parse_prism_program(str(folder / "tandem.sm"), prism_compatibility=True)
        seconds, model = timed(stormpy.build_model, program)
        assert model.nr_states == chain.size
        rows["Storm"] = chain.size / seconds
    print(f"{f'exploring {chain.size:,} states':<30}{'states a second':>16}{'ratio to Storm':>16}")
    for name, speed in rows.items():
        print(f"{name:<30}{speed:>16,.0f}" + (f"{speed / rows['Storm']:>16.2f}" if stormpy else ""))
    return chain


def exchanging(chain, folder):
    peers = {".mtx": ("SciPy", scipy.io.mmread)}
    if stormpy:
        peers |= {".drn": ("Storm", stormpy.build_model_from_drn), ".umb": ("Storm", stormpy.build_model_from_umb)}
    print(f"\n{'format':<8}{'write':>8}{'read':>8}  peer's time to read, and its ratio to ours")
    for ending in (".npz", ".umb", ".mtx", ".tra", ".drn"):
        path = str(folder / f"chain{ending}")
        writing, _ = timed(mf.save, chain, path)
        reading, loaded = timed(mf.load, path)
        assert (loaded.generator != chain.generator).nnz == 0
        line = f"{ending:<8}{writing:>8.2f}{reading:>8.2f}"
        if ending in peers:
            name, reader = peers[ending]
            seconds, _ = timed(reader, path)
            line += f"  {name} {seconds:.2f}, {seconds / reading:.2f}"
        print(line)


if __name__ == "__main__":
    if stormpy:
        stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
    with tempfile.TemporaryDirectory() as scratch:
        exchanging(exploring(int(sys.argv[1]) if sys.argv[1:] else 707, Path(scratch)), Path(scratch))
