"""Chains and solutions as HTML, for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from markovflow.chain import Chain
from markovflow.io.table import heading, measure_rows, proven_cells
from markovflow.solution import Solution

_MOST_STATES = 10


def solution_html(solution: Solution) -> str:
    """Return the heading and the measures, or if there are none the likeliest states, in proven digits."""
    title, *details = heading(solution)
    text = f"<p><strong>{escape(title)}</strong><br>{escape(' '.join(details))}</p>"
    if solution.measures or solution.chain is None:
        return f"<div>{text}{_table(('measure', 'value', 'bound'), measure_rows(solution))}</div>"
    states = np.argsort(-solution.distribution, kind="stable")[:_MOST_STATES].tolist()
    rows = []
    for state in states:
        chance = solution.expectation(np.arange(solution.chain.size) == state)
        name = str(solution.chain._nodes(state, state + 1)[0])
        rows.append((name, *proven_cells(chance.value, chance.bound)))
    first = "state" if len(states) == solution.chain.size else "likeliest states"
    return f"<div>{text}{_table((first, 'probability', 'bound'), rows)}</div>"


def chain_html(chain: Chain) -> str:
    """Return a chain's size and variables, and its matrix if that is small."""
    from markovflow.io.writing import whole_matrix

    title, variables = escape(repr(chain).strip("<>")), escape(", ".join(chain.variables))
    table = ""
    if chain.size <= _MOST_STATES:
        names = [str(state) for state in chain._nodes(0, chain.size)]
        cells = [[f"{value:.6g}" if value else "" for value in row] for row in whole_matrix(chain).toarray()]
        table = _table(("from \\ to", *names), ([name, *row] for name, row in zip(names, cells, strict=True)))
    return f"<div><p><strong>{title}</strong><br>variables: {variables}</p>{table}</div>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )
