"""What happens in a polling system, and what is measured.

The state is the queue lengths followed by the five variables named below. The server follows a *route*: the polling
table, or else the queues in their order. Queue ``j`` serves by clock ``j``.
"""

from typing import Any, NamedTuple

from markovflow.arrays import Floats, Ints
from markovflow.compiler import inline
from markovflow.modeling.clocks import Clocks, draw_phase, finish_rate, steps
from markovflow.modeling.phase_type import FINISH
from markovflow.statespace.moves import Moves, deliver, event

# The server's variables, counted from the end of the queue lengths.
POSITION = 0  # on the route: where the server is, or is heading
ACTIVITY = 1
ORIGIN = 2  # during a setup that depends on it, the queue that the server came from
PHASE = 3  # of the service or the setup
CREDIT = 4  # services left in a gated or limited visit, the current one included

RESTING, SETTING_UP, SERVING = range(3)
EXHAUSTIVE, GATED, LIMITED = range(3)
NO_SETUP = NOWHERE = -1

TIE = 1e-9
"""Scores within this relative distance of the best count as equal."""


class System(NamedTuple):
    """The tables of a polling system. A queue's score is ``job_scores[j] * length + setup_scores[i, j]``."""

    clocks: Clocks
    arrival_rates: Floats
    capacities: Ints
    disciplines: Ints
    limits: Ints
    route: Ints
    setups: Ints  # [from, to]: a clock, or NO_SETUP
    origins: Ints  # [from, to]: the first queue from which the setup is the same
    job_scores: Floats
    setup_scores: Floats
    scored: bool
    roving: bool


class Rewards(NamedTuple):
    """The functions of the state behind the measures."""

    throughputs: Any
    loss_probabilities: Any
    queue_lengths: Any
    waiting_jobs: Any
    busy_fraction: Any
    setup_fraction: Any
    idle_fraction: Any


@inline
def _following(system: System, position: int) -> int:
    return position + 1 if position + 1 < system.route.size else 0


@inline
def _score(system: System, state: Ints, here: int, queue: int) -> float:
    score: float = system.job_scores[queue] * state[queue] + system.setup_scores[here, queue]
    return score


@inline
def _choose(system: System, state: Ints, position: int) -> int:
    """Return the next position, or NOWHERE: the first with jobs and the best score, and the present one last."""
    if system.roving:
        return _following(system, position)
    here, best = system.route[position], -1e308
    if system.scored:
        for queue in range(system.capacities.size):
            if queue != here and state[queue] > 0:
                best = max(best, _score(system, state, here, queue))
    for _ in range(system.route.size):
        position = _following(system, position)
        queue = system.route[position]
        if state[queue] > 0 and (
            not system.scored or queue == here or _score(system, state, here, queue) >= best - TIE * abs(best)
        ):
            return position
    return NOWHERE


@inline
def _begin_visit(system: System, moves: Moves) -> bool:
    """Begin to serve where the server is, and return True; or return False if that queue is empty."""
    state, server = moves.target, system.capacities.size
    queue = system.route[state[server + POSITION]]
    if state[queue] == 0:
        return False
    state[server + ACTIVITY], state[server + ORIGIN] = SERVING, 0
    state[server + PHASE] = draw_phase(system.clocks, moves, queue)
    if system.disciplines[queue] != EXHAUSTIVE:
        state[server + CREDIT] = state[queue] if system.disciplines[queue] == GATED else system.limits[queue]
    return True


@inline
def _move_on(system: System, moves: Moves) -> None:
    """End a visit or a rest, and go on until the server sets up, serves or rests."""
    state, server = moves.target, system.capacities.size
    state[server + ACTIVITY] = RESTING
    state[server + ORIGIN] = state[server + PHASE] = state[server + CREDIT] = 0
    while True:
        position = _choose(system, state, state[server + POSITION])
        if position == NOWHERE:
            return
        here, there = system.route[state[server + POSITION]], system.route[position]
        state[server + POSITION] = position
        if system.setups[here, there] != NO_SETUP:
            state[server + ACTIVITY], state[server + ORIGIN] = SETTING_UP, system.origins[here, there]
            state[server + PHASE] = draw_phase(system.clocks, moves, system.setups[here, there])
            return
        if _begin_visit(system, moves):
            return


@inline
def _end_service(system: System, moves: Moves, queue: int) -> bool:
    """Let the job leave, and return whether the visit goes on with another."""
    state, server = moves.target, system.capacities.size
    deliver(moves)
    state[queue] -= 1
    if state[queue] == 0 or state[server + CREDIT] == 1:
        return False
    if state[server + CREDIT] > 0:
        state[server + CREDIT] -= 1
    state[server + PHASE] = draw_phase(system.clocks, moves, queue)
    return True


@inline
def transitions(system: System, moves: Moves) -> None:
    """List the arrivals, and the steps of the service or the setup under way."""
    state, server, clocks = moves.state, system.capacities.size, system.clocks
    activity = state[server + ACTIVITY]
    for queue in range(server):
        if state[queue] < system.capacities[queue]:
            while event(moves, system.arrival_rates[queue]):
                moves.target[queue] += 1
                if activity == RESTING:
                    _move_on(system, moves)
    if activity != RESTING:
        queue = system.route[state[server + POSITION]]
        clock = queue if activity == SERVING else system.setups[state[server + ORIGIN], queue]
        for step in steps(clocks, clock, state[server + PHASE]):
            while event(moves, clocks.rates[step]):
                if clocks.targets[step] != FINISH:
                    moves.target[server + PHASE] = clocks.targets[step]
                elif not (_end_service(system, moves, queue) if activity == SERVING else _begin_visit(system, moves)):
                    _move_on(system, moves)


@inline
def start(system: System, moves: Moves) -> None:
    """The system starts empty, with the server at the first position; a roving server sets out from there."""
    while event(moves, 1.0):
        _move_on(system, moves)


@inline
def rewards(system: System, state: Ints, out: Rewards) -> None:
    """Fill in the rewards of a state."""
    server = system.capacities.size
    for queue in range(server):
        out.loss_probabilities[queue] = state[queue] == system.capacities[queue]
        out.queue_lengths[queue] = out.waiting_jobs[queue] = state[queue]
    if state[server + ACTIVITY] == SERVING:
        queue = system.route[state[server + POSITION]]
        out.throughputs[queue] = finish_rate(system.clocks, queue, state[server + PHASE])
        out.waiting_jobs[queue] -= 1
    out.busy_fraction[0] = state[server + ACTIVITY] == SERVING
    out.setup_fraction[0] = state[server + ACTIVITY] == SETTING_UP
    out.idle_fraction[0] = state[server + ACTIVITY] == RESTING
