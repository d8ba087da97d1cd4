"""``python -m markovflow`` runs the command."""

from markovflow.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
