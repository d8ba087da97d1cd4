"""The arguments by which subcommands name a model."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from markovflow.errors import ModelError, show

if TYPE_CHECKING:
    from markovflow.modeling.family import Family


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, --set and --max-states."""
    parser.add_argument("file", metavar="FILE", help="a model in TOML or JSON; see `markovflow new`")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a parameter or one entry, as in policy=LQ or 'buffers[0]=10'; may be repeated",
    )
    parser.add_argument("--max-states", type=float, metavar="N", help="refuse a model with more states")


def model_of(options: argparse.Namespace) -> Family:
    """Return the model in FILE with the changes of --set."""
    from markovflow.io.model_file import naming, parse_value, read_table
    from markovflow.modeling.paths import with_value
    from markovflow.modeling.registry import model_from_table

    with naming(options.file):
        table = read_table(options.file)
    for change in options.set:
        path, equals, value = change.partition("=")
        with naming("--set"):
            if not equals:
                raise ModelError(f"{show(change)} has no value; write KEY=VALUE")
            table = with_value(table, path.strip(), parse_value(value.strip()))
    with naming(f"{options.file} with --set" if options.set else options.file):
        return model_from_table(table)
