"""List the model families."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(options: argparse.Namespace) -> None:
    from markovflow.io.template import summary_of
    from markovflow.modeling.registry import family_names, find_family

    names = family_names()
    for name in names:
        print(f"{name:<{max(map(len, names))}}  {summary_of(find_family(name))}")
