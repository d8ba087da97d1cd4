"""Pictures of the distribution of a passage time or a wait."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from markovflow.arrays import Floats
from markovflow.plots.canvas import Destination, colours, draw, label, legend

if TYPE_CHECKING:
    from markovflow.analysis.passage import PassageTime

_LEAST_TAIL = 1e-3


def plot_passage(passage: PassageTime, path: Destination = None) -> Any:
    """Draw the distribution function, with the mean and the 95th percentile."""
    return draw([partial(_draw_cdf, passage)], path)


def draw_tails(passages: Mapping[str, PassageTime], axes: Any) -> None:
    """Draw P(T > t) for several times, on a logarithmic scale."""
    times, style = _grid(passages.values(), _LEAST_TAIL)
    for (name, passage), colour in zip(passages.items(), colours(len(passages)), strict=True):
        axes.plot(times, np.maximum(1 - passage.cdf(times), 1e-16), color=colour, label=name, drawstyle=style)
    axes.set(yscale="log", xlim=(0, times[-1]), ylim=(_LEAST_TAIL, 1.1))
    axes.yaxis.set_major_formatter("{x:g}")
    _mark_level(axes, 0.05, "95th percentile")
    label(axes, f"{min(passages, key=len)} distribution", "time t", "probability of more than t")
    legend(axes)


def _draw_cdf(passage: PassageTime, axes: Any) -> None:
    times, style = _grid([passage], 0.005)
    axes.plot(times, passage.cdf(times), drawstyle=style, linewidth=2)
    for name, time, colour in zip(
        ("mean", "95th percentile"), (passage.mean, passage.quantile(0.95)), colours(3)[1:], strict=True
    ):
        if time <= times[-1]:
            axes.axvline(time, color=colour, linestyle="--", linewidth=1.2, label=f"{name}: {time:.4g}")
    if passage.mean == np.inf:
        _mark_level(axes, passage.probability, f"ever reached: {passage.probability:.4g}")
    axes.set(xlim=(0, times[-1]), ylim=(0, 1.08 * (passage.probability or 1)))
    label(axes, "passage time", "slots t" if passage._time == "discrete" else "time t", "probability of at most t")
    if axes.get_legend_handles_labels()[0]:
        legend(axes)


def _mark_level(axes: Any, level: float, text: str) -> None:
    axes.axhline(level, color="0.4", linestyle=":", linewidth=1)
    place = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points", "horizontalalignment": "right"}
    axes.annotate(text, (1, level), (-2, 3), fontsize=9, color="0.3", **place)


def _grid(passages: Iterable[PassageTime], tail: float) -> tuple[Floats, str]:
    """Return times that cover all but the ``tail`` of each distribution, and how to join the points."""
    passages = list(passages)
    end = max(passage.quantile(passage.probability * (1 - tail)) for passage in passages) or 1.0
    if passages[0]._time == "discrete":
        return np.unique(np.floor(np.linspace(0, end + 1, 300))), "steps-post"
    return np.linspace(0, end, 300), "default"
