"""The picture of a transient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from markovflow.arrays import Floats
from markovflow.plots.canvas import COLOURS, Destination, colours, draw, label, legend, whole_numbers

if TYPE_CHECKING:
    from markovflow.analysis.transient import Transient


def plot_transient(result: Transient, measures: Sequence[str], path: Destination = None) -> Any:
    """Draw a panel for each measure. Without measures, draw the variables' means, or else the likeliest states."""
    chain, groups = result.chain, {}
    for name in measures:
        columns = result.measures[name].reshape(result.times.size, -1).T
        if len(columns):
            groups[name] = {f"[{index}]": column for index, column in enumerate(columns)}
    if not groups:
        variables = {name: chain._column(name) for name in chain.variables}
        means = {name: result.distributions @ values for name, values in variables.items() if values.dtype != object}
        if means and chain.size > len(COLOURS):
            groups[f"mean {next(iter(means))}" if len(means) == 1 else "mean"] = means
        else:
            likeliest = np.sort(np.argsort(-result.distributions.max(axis=0), kind="stable")[: len(COLOURS)]).tolist()
            groups["probability"] = {
                f"state {chain._nodes(i, i + 1)[0]}": result.distributions[:, i] for i in likeliest
            }
    return draw([partial(_draw_course, result, *group) for group in groups.items()], path)


def _draw_course(result: Transient, title: str, curves: Mapping[str, Floats], axes: Any) -> None:
    order = np.argsort(result.times)
    times, discrete = result.times[order], result.chain.time == "discrete"
    for (name, values), colour in zip(curves.items(), colours(len(curves)), strict=True):
        axes.plot(times, values[order], "o-" if times.size <= 30 else "-", color=colour, label=name, markersize=4)
    if not any((values < 0).any() for values in curves.values()):
        axes.update_datalim([(times[0], 0.0)])
        axes.set_ylim(bottom=0)
    if times.size > 2 and 0 < 1000 * times[0] <= times[-1] and times[times.size // 2] < times[-1] / 10:
        axes.set_xscale("log")
    elif discrete:
        whole_numbers(axes)
    label(axes, title, "slot" if discrete else "time")
    if len(curves) > 1:
        legend(axes)
