"""Write the benchmark's models as PRISM programs, each with a reward structure called "throughput".

The programs are as lean as a PRISM user would write them. They have as many states as our chains, except that a
polling program always remembers where a setup began, where we merge setups of equal length: 14% more states on
polling-4-queues.
"""

from typing import Any


def program(model: dict[str, Any]) -> str:
    """Return the PRISM text of an exponential polling system, or of a line that blocks before service."""
    variables, commands, rewards = (_polling if model["model"] == "polling" else _flow_line)(model)
    body = "\n".join(f"  {line};" for line in (*variables, *commands))
    earned = "\n".join(f"  {line};" for line in rewards)
    return f'ctmc\nmodule system\n{body}\nendmodule\nrewards "throughput"\n{earned}\nendrewards\n'


def _rate(time: Any) -> str:
    return repr(time["rate"] if isinstance(time, dict) else 1 / time)


def _flow_line(model: dict[str, Any]) -> tuple[list[str], list[str], list[str]]:
    assert model["blocking"] == "before_service"
    buffers, last = model["buffers"], len(model["buffers"])
    variables = [f"n{i} : [0..{size + 1}] init 0" for i, size in enumerate(buffers)]
    commands = []
    for i, time in enumerate(model["processing_times"]):
        conditions, updates = [], []
        if i > 0:
            conditions.append(f"n{i - 1}>0")
            updates.append(f"(n{i - 1}'=n{i - 1}-1)")
        if i < last:
            conditions.append(f"n{i}<={buffers[i]}")
            updates.append(f"(n{i}'=n{i}+1)")
        if "uptimes" in model:
            variables.append(f"up{i} : bool init true")
            conditions.append(f"up{i}")
            commands.append(f"[] {' & '.join(conditions)} -> {_rate(model['uptimes'][i])} : (up{i}'=false)")
            commands.append(f"[] !up{i} -> {_rate(model['repair_times'][i])} : (up{i}'=true)")
        commands.append(f"[] {' & '.join(conditions)} -> {_rate(time)} : {' & '.join(updates)}")
    return variables, commands, [f"{' & '.join(conditions)} : {_rate(time)}"]


def _polling(model: dict[str, Any]) -> tuple[list[str], list[str], list[str]]:
    """The server is at queue `at` and heads for `to`; they are equal while it serves or rests."""
    count, capacity, service = len(model["arrival_rates"]), model["capacities"], _rate(model["service_times"])
    queues = range(count)
    variables = [f"n{j} : [0..{capacity}] init 0" for j in queues]
    variables += [f"{name} : [0..{count - 1}] init 0" for name in ("at", "to")]
    jobs = "+".join(f"n{j}" for j in queues)
    commands = []
    for i, rate in enumerate(model["arrival_rates"]):
        commands.append(f"[] n{i}<{capacity} -> {rate!r} : (n{i}'=n{i}+1) & (to'={jobs}=0 ? {i} : to)")
        others = [(i + step) % count for step in range(1, count)]
        best = f"max({','.join(f'n{j}' for j in others)},1)"
        test = {"cyclic": ">0", "longest_queue": f"={best}"}[model["policy"]]
        choice = "".join(f"(n{j}{test} ? {j} : " for j in others) + f"{i}" + ")" * len(others)
        commands.append(f"[] at={i} & to={i} & n{i}>1 -> {service} : (n{i}'=n{i}-1)")
        commands.append(f"[] at={i} & to={i} & n{i}=1 -> {service} : (n{i}'=0) & (to'={choice})")
        commands += [f"[] at={i} & to={j} -> {_rate(model['setup_times'][i][j])} : (at'={j})" for j in others]
    return variables, commands, [f"at=to & {jobs}>0 : {service}"]
