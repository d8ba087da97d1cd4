"""A sweep's measures against one of its parameters."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from markovflow.errors import ModelError, show, suggest
from markovflow.io.row_tables import cell_text
from markovflow.plots import canvas
from markovflow.studies.rows import HALF_WIDTH, PARAMETER, SIMULATED, Row, columns_of, measure_columns

_MOST_CURVES = 40
_MOST_PANELS = 24
_MARKERS = "sx^ov+D*"  # hollow, so that curves that coincide all show


def plot_sweep(rows: Sequence[Row], path: canvas.Destination, x: str | None, measures: Iterable[str] | None) -> Any:
    """Draw a panel for each measure."""
    chosen = measure_columns(columns_of(rows), measures)
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ModelError(f"there are {len(chosen)} measures to draw; choose 1 to {_MOST_PANELS}, of solved points")
    values = {key: {cell_text(row[key]) for row in rows} for key in rows[0] if key.startswith(PARAMETER)}
    varied = [key for key in values if len(values[key]) > 1]
    likeliest = max(varied, key=lambda key: (_is_numeric(rows, key), len(values[key])), default="point")
    across = likeliest if x is None else axis_key(rows, x)
    others = [key for key in varied if not across.startswith(f"{key}[") and key != across]
    return canvas.draw([functools.partial(_panel, rows, across, others, key) for key in chosen], path)


def axis_key(rows: Sequence[Row], x: str) -> str:
    """Return the key of the rows that the argument ``x`` names."""
    for key in (f"{PARAMETER}{x}", x):
        if any(isinstance(row.get(key), int | float | str | list | dict) for row in rows):
            return key
    paths = [key.removeprefix(PARAMETER) for key in rows[0] if key.startswith(PARAMETER)]
    raise ModelError(f"x is {show(x)}, which is not a parameter of the study; {suggest(x, paths)}")


def positions(rows: Sequence[Row], key: str) -> list[Any]:
    """Return a key's values for an axis: numbers if they all are, or else labels."""
    return [row.get(key) for row in rows] if _is_numeric(rows, key) else [_text(row.get(key)) for row in rows]


def mark_axis(axes: Any, places: Sequence[Any]) -> None:
    """Suit the horizontal ticks to whole numbers or to labels."""
    if all(type(place) is int for place in places):
        canvas.whole_numbers(axes)
    elif isinstance(places[0], str):
        axes.tick_params(axis="x", labelrotation=90 * (sum(map(len, set(places))) > 30), labelsize=8)


def _is_numeric(rows: Sequence[Row], key: str) -> bool:
    return all(type(row.get(key)) in (int, float) for row in rows)


def _text(value: Any) -> str:
    return cell_text(value).replace("$", r"\$")


def _panel(rows: Sequence[Row], across: str, others: list[str], key: str, axes: Any) -> None:
    rows = [row for row in rows if key in row and across in row]
    places = positions(rows, across)
    curves: dict[str, list[tuple[Any, float]]] = {}
    for row, place in zip(rows, places, strict=True):
        name = ", ".join(f"{other.removeprefix(PARAMETER)}={_text(row[other])}" for other in others)
        curves.setdefault(name, []).append((place, row[key]))
    is_numeric = _is_numeric(rows, across)
    if len(curves) > _MOST_CURVES or (is_numeric and len(curves) == len(rows)):  # as in a random design
        axes.plot(places, [row[key] for row in rows], ".", alpha=0.7)
    else:
        looks = zip(canvas.colours(len(curves)), itertools.cycle(_MARKERS))
        for (name, curve), (colour, marker) in zip(curves.items(), looks, strict=True):
            xs, ys = zip(*(sorted(curve) if is_numeric else curve), strict=True)
            axes.plot(xs, ys, marker + "-" * is_numeric, linewidth=1.1, fillstyle="none", color=colour, label=name)
        if len(curves) > 1:
            canvas.legend(axes)
    estimates = [
        (at, row[key], row[HALF_WIDTH + key]) for row, at in zip(rows, places, strict=True) if row.get(SIMULATED)
    ]
    if estimates:
        axes.errorbar(*zip(*estimates, strict=True), fmt="none", color="0.2", capsize=4, label="simulated, 95%")
        canvas.legend(axes)
    mark_axis(axes, places)
    canvas.label(axes, key, across.removeprefix(PARAMETER))
