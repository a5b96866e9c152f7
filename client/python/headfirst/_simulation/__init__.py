"""A program in steps, which goes on from its last checkpoint when it is run again."""

from .simulation import Simulation

__all__ = ["Simulation"]
