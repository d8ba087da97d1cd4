"""Print a model's long-run measures, with proven error bounds."""

import argparse

from markovflow.cli.model_options import add_model_arguments, model_of
from markovflow.cli.terminal import showing_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object, in full doubles")
    parser.add_argument(
        "--tolerance", type=float, default=1e-10, metavar="T", help="the most that the error bound may be (1e-10)"
    )
    parser.add_argument(
        "--relative-tolerance", type=float, metavar="T", help="also prove the measures to this relative error"
    )
    parser.add_argument(
        "--measures", metavar="A,B", help="the measures that --relative-tolerance applies to (by default, all)"
    )
    parser.add_argument("--exact", action="store_true", help="give fractions, for up to 5,000 states")
    parser.add_argument("--plot", metavar="FILE", help="also draw the solution, as .png, .svg or .pdf")
    parser.add_argument("--method", default="auto", help="force gth, gth-extended, ilu or multilevel")


def run(options: argparse.Namespace) -> None:
    from markovflow.api import solve
    from markovflow.io.json_report import format_json
    from markovflow.io.table import format_solution

    model = model_of(options)
    if options.plot:
        from markovflow.plots.canvas import check_destination

        check_destination(options.plot)
    with showing_progress():
        solution = solve(
            model,
            tolerance=options.tolerance,
            max_states=options.max_states,
            method=options.method,
            exact=options.exact,
            relative_tolerance=options.relative_tolerance,
            measures=None if options.measures is None else [name.strip() for name in options.measures.split(",")],
        )
    print(format_json(solution) if options.json else format_solution(solution))
    if options.plot:
        solution.plot(options.plot)
