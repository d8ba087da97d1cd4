"""Show a chain's size, closed classes, period and transient states, and a small one's transitions."""

import argparse

from markovflow.cli.analysis_options import add_plot_argument
from markovflow.cli.model_options import add_model_arguments, source_of
from markovflow.cli.terminal import showing_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_plot_argument(parser, "the transition graph")


def run(options: argparse.Namespace) -> None:
    from markovflow.api import build
    from markovflow.io.inspection import Structure, format_structure, structure_json

    with showing_progress():
        structure = Structure.of(build(source_of(options), max_states=options.max_states))
    print(structure_json(structure) if options.json else format_structure(structure))
    if options.plot:
        from markovflow.plots.transition_graph import plot_graph

        plot_graph(structure, options.plot)
