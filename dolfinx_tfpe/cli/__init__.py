"""The `tfpe` command: arguments in, messages and an exit status out."""

from .main import main

__all__ = ["main"]
