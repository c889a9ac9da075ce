"""The former place of `Simulation`."""

from ..running.simulation import Simulation

__all__ = ["Simulation"]
