"""The picture of a solution. What it shows is chosen by the names of variables and measures, never by family."""

import re
from functools import partial
from typing import Any

import numpy as np

from markovflow.arrays import Floats
from markovflow.plots.canvas import Destination, Panel, colours, draw, label, legend, whole_numbers
from markovflow.plots.passage import draw_tails
from markovflow.solution import Solution

_SHARE = re.compile(r"utilizations?|\w+_fractions?|(blocking|starvation|idle|down)_probabilit(y|ies)")
_MOST_PANELS = 6
_COUNTS = {
    "buffer": r"\w*buffer(\.[AB])?",
    "queue": r"queue|machine\.jobs",
    "store": r"store",
    "backorder": r"backorders",
    "repair shop": r"\w+\.in_repair",
}
"""A panel's subject, and its variables without their indices."""


def plot_solution(solution: Solution, path: Destination = None) -> Any:
    """Draw the distributions of the queues or buffers, the shares of time, and any waiting times."""
    panels: list[Panel] = [partial(_draw_marginals, solution, *group) for group in _variable_groups(solution).items()]
    shares = _time_shares(solution)
    if solution.chain is None:
        others = {name: value for name, value in solution.measures.items() if name not in shares and np.size(value)}
        vectors = {name: value for name, value in others.items() if np.ndim(value)}
        shown = list(vectors or others)[:_MOST_PANELS]
        panels += [partial(_draw_measure, solution, name) for name in shown]
    if shares:
        panels.append(partial(_draw_shares, shares))
    if solution.passage_times:
        panels.append(partial(draw_tails, solution.passage_times))
    return draw(panels, path)


def _variable_groups(solution: Solution) -> dict[str, list[str]]:
    """Group variables such as ``buffer[0]`` and ``buffer[1]``. Of a family's, keep those that count jobs."""
    variables = solution.chain.variables if solution.chain else ()
    groups: dict[str, list[str]] = {}
    if solution.model is not None:
        for title, pattern in _COUNTS.items():
            counts = [name for name in variables if re.fullmatch(pattern, re.sub(r"\[\d+\]", "", name))]
            if any(solution.chain._column(name).any() for name in counts):
                groups[title] = counts
        if groups:
            return groups
    for variable in variables:
        groups.setdefault(variable.partition("[")[0], []).append(variable)
    # A family puts its longest variable first. Others are mostly codes, whose distribution would say nothing.
    return dict(list(groups.items())[: _MOST_PANELS if solution.model is None else 1])


def _time_shares(solution: Solution) -> dict[str, Floats]:
    """Return the measures that divide up a machine's time: those for each machine, or else those for one."""
    shares = {name: np.atleast_1d(value) for name, value in solution.measures.items() if _SHARE.fullmatch(name)}
    longest = max((value.size for value in shares.values()), default=0)
    return {name: value for name, value in shares.items() if value.size == longest > 0}


def _draw_marginals(solution: Solution, title: str, variables: list[str], axes: Any) -> None:
    for variable, colour in zip(variables, colours(len(variables)), strict=True):
        marginal = solution.marginal(variable)
        few = marginal.levels.size <= 40
        if few and len(variables) == 1:
            axes.bar(marginal.levels, marginal.value, color=colour)
        else:
            axes.plot(marginal.levels, marginal.value, "o-" if few else "-", color=colour, label=variable, markersize=4)
    axes.set_ylim(bottom=0)
    whole_numbers(axes)
    label(axes, f"{title} distribution", "level" if len(variables) > 1 else variables[0], "probability")
    if len(variables) > 1:
        legend(axes)


def _draw_shares(shares: dict[str, Floats], axes: Any) -> None:
    """Stack the shares of each machine if they make up its whole time, and otherwise put them side by side."""
    names = [re.sub(r"_(fractions?|probabilit(y|ies))$", "", name).replace("utilizations", "busy") for name in shares]
    table = np.array(list(shares.values()))
    machines = np.arange(table.shape[1])
    if machines.size == 1:
        axes.bar_label(axes.bar(names, table[:, 0], width=0.6, color=colours(len(names))), fmt="%.3f")
        axes.margins(y=0.1)
        label(axes, "shares of time", "", "share")
        return
    stacked, width = np.allclose(table.sum(axis=0), 1), 0.8 / len(names)
    for index, (name, row) in enumerate(zip(names, table, strict=True)):
        if stacked:
            axes.bar(machines, row, 0.7, table[:index].sum(axis=0), label=name)
        else:
            axes.bar(machines + (index + 0.5) * width - 0.4, row, width, label=name)
    axes.set_ylim(0, 1 if stacked else None)
    whole_numbers(axes)
    label(axes, "shares of time", "machine", "share")
    legend(axes, below=True)


def _draw_measure(solution: Solution, name: str, axes: Any) -> None:
    values = np.ravel(solution.measures[name])
    bars = axes.bar(np.arange(values.size), values, width=0.6)
    if values.size <= 8:
        axes.bar_label(bars, fmt="%.4g")
    axes.margins(y=0.1)
    axes.set_xlim(-0.8, values.size - 0.2)
    if name.endswith("_quantiles"):
        axes.set_xticks(range(values.size), list(map(str, vars(solution.model)["quantile_levels"])))
        label(axes, name, "level")
    else:
        whole_numbers(axes)
        label(axes, name, "index" if values.size > 1 else "")
