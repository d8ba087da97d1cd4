"""The flags that the studies in this folder share."""

import argparse
from pathlib import Path


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run a few small cases only")
    parser.add_argument("--figures", type=Path, default=Path(), metavar="FOLDER", help="where to save figures (here)")
    chosen = parser.parse_args()
    chosen.figures.mkdir(parents=True, exist_ok=True)
    return chosen


def solved(rows):
    """Return a study's rows, or stop if one has failed, since a verdict needs them all."""
    for row in rows:
        if row["error"]:
            raise SystemExit(f"point {row['point']} failed: {row['error']}")
    return rows
