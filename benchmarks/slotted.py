"""Time a slotted line of a million states beside a flow line of the same size: python benchmarks/slotted.py"""

import time

import markovflow as mf
from markovflow.generators import BernoulliLine, FlowLine, SynchronousLine

RUNS = 3


def lines(size: int) -> list[FlowLine | SynchronousLine | BernoulliLine]:
    """Return lines of four machines; a size of 40 gives each about a million states."""
    return [
        FlowLine(processing_times=[1.0] * 4, buffers=size - 2, uptimes=[100, 50, 80, 60], repair_times=[10, 5, 8, 6]),
        SynchronousLine(
            failure_probabilities=[0.01, 0.02, 0.0125, 0.016],
            repair_probabilities=[0.1, 0.2, 0.125, 0.16],
            buffers=size + 1,
        ),
        BernoulliLine(up_probabilities=[0.9, 0.85, 0.88, 0.87], buffers=5 * size // 2),
    ]


def seconds(line: FlowLine | SynchronousLine | BernoulliLine) -> tuple[int, int, float, float]:
    """Return the states, the transitions, and the least processor time to build and to solve."""
    building, solving = [], []
    for _ in range(RUNS):
        start = time.process_time()
        chain = mf.build(line)
        built = time.process_time()
        mf.solve(chain)
        building.append(built - start)
        solving.append(time.process_time() - built)
    return chain.size, chain.transitions, min(building), min(solving)


def main() -> None:
    for line in lines(12):  # compile first
        mf.solve(line)
    print("Processor time a transition, in nanoseconds and as a ratio to flow_line's")
    print(f"{'family':<18}{'states':>11}{'transitions':>13}{'build':>15}{'solve':>15}{'both':>15}")
    peer = None
    for line in lines(40):
        states, transitions, building, solving = seconds(line)
        costs = [1e9 * spent / transitions for spent in (building, solving, building + solving)]
        peer = peer or costs
        cells = "".join(f"{cost:>9.0f}{cost / base:>6.2f}" for cost, base in zip(costs, peer, strict=True))
        print(f"{line.family:<18}{states:>11,}{transitions:>13,}{cells}", flush=True)


if __name__ == "__main__":
    main()
