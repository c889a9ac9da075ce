"""The list of commands."""

import click

from .. import __version__
from ..errors import InstallationError
from .converge import converge
from .demo import demo
from .fit import compare, fit, sample
from .messages import say
from .options import eager, help_option
from .run import run
from .sweep import sweep


def _show_version(context: click.Context, parameter: object, wanted: bool) -> None:
    if not wanted:
        return
    try:
        from ..compat import versions

        stack = "DOLFINx {dolfinx}, PETSc {petsc}, {mpi}".format(**versions())
    except InstallationError as error:
        stack = str(error)
    say(f"tfpe {__version__}\n{stack}")
    context.exit()


@click.group(context_settings={"help_option_names": []})
@eager("--version", callback=_show_version, help="Show the versions in use.")
@help_option
def tfpe() -> None:
    """Solve the time-fractional Fokker-Planck equation. Every command also runs under mpiexec."""
    from .. import compat  # noqa: F401


for command in run, demo, converge, fit, sample, compare, sweep:
    tfpe.add_command(command)
