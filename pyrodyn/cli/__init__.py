"""The ``pyrodyn`` command. Heavy imports wait until a command runs, so that help is instant."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import click

from pyrodyn._utils.errors import DataWarning, FitWarning, InputError
from pyrodyn._utils.version import __version__
from pyrodyn.cli import commands, pipelines
from pyrodyn.cli.remedies import as_flags


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="pyrodyn")
def _group() -> None:
    """Bayesian models of dynamic brain networks. Try `pyrodyn demo`."""


for _command in (*commands.ALL, *pipelines.ALL):
    _group.add_command(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake prints one line."""
    os.environ.setdefault("MPLBACKEND", "agg")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's encoding may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if issubclass(category, DataWarning | FitWarning):
            click.echo(f"Warning: {as_flags(message)}", err=True)
        else:
            usual(message, category, *rest)  # type: ignore[arg-type]

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            return _group.main(arguments, "pyrodyn", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        click.echo(f"Error: {error.format_message()} See --help.", err=True)
    except InputError as error:
        click.echo(f"Error: {as_flags(error)}", err=True)
    except click.Abort:
        click.echo("Interrupted. Run the same command again to resume.", file=sys.stderr)
        return 130
    return 2
