"""The entry point, which turns each way of ending into a message and an exit status."""

import signal
import sys
import time
import traceback
import warnings
from contextlib import suppress
from typing import Any, NoReturn

import click

from ..errors import AccuracyWarning, Error, InputError, Stopped
from ..signals import STOPPING, handling
from .commands import tfpe
from .messages import is_first_rank, say, world

_SECONDS_FOR_RANK_0 = 2.0


def _show_warning(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
    say(f"warning: {message}", error=True)


class _Signalled(BaseException):
    """A signal came at a time when there was nothing to save."""


def _interrupt(number: int, frame: object) -> NoReturn:
    raise _Signalled(number)


def main() -> NoReturn:
    """Exit status: 0 done, 2 bad input, 1 the computation failed, 128 + signal when stopped."""
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", AccuracyWarning)
    status = 0
    try:
        with handling(STOPPING[1:], _interrupt):
            tfpe.main(prog_name="tfpe", standalone_mode=False)
    except _Signalled as signalled:
        _end_signalled(signalled.args[0])
    except click.ClickException as error:
        if is_first_rank():
            error.show()
        status = 2
    except Error as error:
        say(f"error: {error}", error=True)
        status = 2 if isinstance(error, InputError) else 1
    except click.Abort as abort:
        if not isinstance(stop := abort.__cause__ or abort.__context__, Stopped):
            _end_signalled(signal.SIGINT)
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


def _end_signalled(number: int) -> NoReturn:
    if not is_first_rank():
        # A launcher signals all ranks, and then the first one speaks for them and ends the job.
        time.sleep(_SECONDS_FOR_RANK_0)
    name = signal.Signals(number).name
    _end_alone("interrupted" if name == "SIGINT" else f"stopped by {name}", 128 + number)


def _end_alone(message: str, status: int) -> NoReturn:
    """End the whole job, after a failure that the other ranks may not know of."""
    with suppress(OSError):
        click.echo(message, err=True)
    if world() is not None and world().size > 1:
        from ..parallel import abort

        abort(world(), status)
    sys.exit(status)
