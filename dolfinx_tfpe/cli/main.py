"""The entry point, which turns each way of ending into a message and an exit status."""

import signal
import sys
import traceback
import warnings
from typing import Any, NoReturn

import click

from ..errors import AccuracyWarning, Error, InputError, Stopped
from .commands import tfpe
from .messages import is_first_rank, say, world


def _show_warning(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
    say(f"warning: {message}", error=True)


def main() -> NoReturn:
    """Exit status: 0 done, 2 bad input, 1 the computation failed, 128 + signal when stopped."""
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", AccuracyWarning)
    status = 0
    try:
        tfpe.main(prog_name="tfpe", standalone_mode=False)
    except click.ClickException as error:
        if is_first_rank():
            error.show()
        status = 2
    except Error as error:
        say(f"error: {error}", error=True)
        status = 2 if isinstance(error, InputError) else 1
    except click.Abort as abort:
        if not isinstance(stop := abort.__cause__ or abort.__context__, Stopped):
            _end_alone("interrupted", 128 + signal.SIGINT)
        say(str(stop), error=True)
        status = 128 + stop.signal
    except MemoryError:
        _end_alone("error: out of memory. Use a coarser mesh, fewer stages or more nodes.", 1)
    except Exception:
        _end_alone(traceback.format_exc(), 1)
    if world() is not None:
        # A launcher kills the other ranks when the first one exits, message and all.
        world().Barrier()
    sys.exit(status)


def _end_alone(message: str, status: int) -> NoReturn:
    """For what may have happened on this rank only."""
    click.echo(message, err=True)
    if world() is not None and world().size > 1:
        from ..parallel import abort

        abort(world(), status)
    sys.exit(status)
