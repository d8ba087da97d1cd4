"""The tandem network of the Quantitative Verification Benchmark Set, written as a model of one's own."""

import markovflow as mf


def tandem(state, capacity):
    """Two queues in series. The first server has two phases, and cannot finish while the second queue is full."""
    first, phase, second = state
    if first < capacity:
        yield (first + 1, phase, second), 4 * capacity
    else:
        yield state, 4 * capacity, "lost"
    if first > 0 and phase == 1:
        yield (first, 2, second), 0.2
    if first > 0 and second < capacity:
        yield (first - 1, 1, second + 1), 1.8 if phase == 1 else 2.0
    if second > 0:
        yield (first, phase, second - 1), 4.0, "served"


if __name__ == "__main__":
    chain = mf.explore(tandem, (0, 1, 0), args=(15,), variables=("first", "phase", "second"))
    result = mf.solve(chain)
    jobs = result.expectation(lambda state: state.first + state.second)
    print(result)
    print(f"\nmean number of jobs: {jobs.value!r}, within {jobs.bound:.1e}")
    assert chain.size == 496
    assert abs(jobs.value - 15.798592927169762) <= jobs.bound
