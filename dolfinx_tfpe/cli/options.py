"""The options that several commands share."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .messages import say


def _show_help(context: click.Context, parameter: object, wanted: bool) -> None:
    if wanted:
        say(context.get_help())
        context.exit()


class _Notes(logging.Handler):
    """Prints each line that the package logs, once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (note := record.getMessage()) not in self._said:
            self._said.add(note)
            say(note)


def _show_notes(context: click.Context, parameter: object, quiet: bool) -> bool:
    log = logging.getLogger("dolfinx_tfpe")
    log.handlers = [_Notes()]
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    return quiet


def eager(*names: str, callback: Callable[..., None], help: str) -> Any:
    return click.option(
        *names, is_flag=True, is_eager=True, expose_value=False, callback=callback, help=help
    )


help_option = eager("-h", "--help", callback=_show_help, help="Show this message.")
problem_argument = click.argument("path", metavar="PROBLEM.toml", type=click.Path(path_type=Path))
overrides_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="SECTION.KEY=VALUE",
    help="Change a key of the file. The value is TOML, or else a string. No value removes the key.",
)


out_option = click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="By default results/NAME."
)


def study_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        out_option,
        overrides_option,
        click.option("--overwrite", is_flag=True, help="Replace earlier results in the folder."),
        click.option(
            "--quiet", is_flag=True, callback=_show_notes, help="Print only warnings and errors."
        ),
        help_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def run_options(command: Callable[..., None]) -> Callable[..., None]:
    resume = click.option("--resume", is_flag=True, help="Go on from the folder's checkpoint.")
    return resume(study_options(command))
