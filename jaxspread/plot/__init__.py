"""Figures. Each function draws on ``ax`` if it is given, returns its axes, and never calls show."""

from .lattices import snapshots
from .losses import gradient_variance
from .runs import light_cone, otoc, overview, record, relaxation, size_distribution
from .studies import history, sweep, validation, wall

__all__ = [
    "gradient_variance",
    "history",
    "light_cone",
    "otoc",
    "overview",
    "record",
    "relaxation",
    "size_distribution",
    "snapshots",
    "sweep",
    "validation",
    "wall",
]
