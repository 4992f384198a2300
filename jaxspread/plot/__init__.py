"""Figures. Each function draws on ``ax`` if it is given, returns its axes, and never calls show."""

from .runs import light_cone, otoc, relaxation, size_distribution, snapshots
from .studies import history, sweep, validation, wall

__all__ = [
    "history",
    "light_cone",
    "otoc",
    "relaxation",
    "size_distribution",
    "snapshots",
    "sweep",
    "validation",
    "wall",
]
