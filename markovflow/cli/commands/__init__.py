"""One module a subcommand, with ``add_arguments`` and ``run``. Its name and first line go into the help."""
