import pytest

pytest.register_assert_rewrite("support")


@pytest.fixture
def run(capsys):
    """Run the command in this process, and return its status, output and error output."""
    from markovflow.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
