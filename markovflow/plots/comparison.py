"""An approximation's relative errors."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from markovflow.errors import ModelError, show, suggest
from markovflow.modeling.synonyms import own_measure
from markovflow.plots import canvas
from markovflow.plots.sweep import axis_key, mark_axis, positions
from markovflow.studies.rows import PARAMETER, RELATIVE_ERROR, Row, bare_name, names_of

if TYPE_CHECKING:
    from markovflow.studies.comparison import Comparison


def plot_comparison(result: Comparison, path: canvas.Destination, x: str | None, measures: Iterable[str] | None) -> Any:
    """Draw a panel for each measure, with a dot for each number compared."""
    names = (
        list(result.measures)
        if measures is None
        else [own_measure(name, result.measures) for name in names_of(measures)]
    )
    for name in names:
        if name not in result.measures:
            raise ModelError(f"the measure {show(name)} was not compared; {suggest(name, result.measures)}")
    across = None if x is None else axis_key(result.rows, x)
    rows = [row for row in result.rows if across is None or across in row]
    return canvas.draw(
        [functools.partial(_panel, rows, across, name, result.measures[name].bias) for name in names], path
    )


def _panel(rows: Sequence[Row], across: str | None, name: str, bias: float, axes: Any) -> None:
    dots = [(row, key) for row in rows for key in row if bare_name(key) == RELATIVE_ERROR + name]
    if across is None:
        places = [row[key.removeprefix(RELATIVE_ERROR)] for row, key in dots]
    else:
        places = positions([row for row, _ in dots], across)
    axes.axhline(0, color="0.3", linewidth=0.8)
    axes.plot(places, [100 * row[key] for row, key in dots], ".", alpha=0.7)
    axes.axhline(100 * bias, color=canvas.COLOURS[1], linewidth=1, linestyle="--", label="bias")
    mark_axis(axes, places)
    canvas.legend(axes)
    canvas.label(axes, name, (across or "exact value").removeprefix(PARAMETER), "relative error (%)")
