"""``python -m experiments [NAME ...]`` draws the figures."""

import argparse
import importlib
import os
import pkgutil
from pathlib import Path

import jax
import numpy as np

names = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"]
parser = argparse.ArgumentParser(prog="python -m experiments", description="Draw the figures.")
parser.add_argument("only", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}")
parser.add_argument("--quick", action="store_true", help="fewer points, samples and sites")
parser.add_argument("--out", type=Path, default=Path("output/figures"), help="the folder to write")
arguments = parser.parse_args()
if unknown := set(arguments.only) - set(names):
    parser.error(f"unknown figure {unknown.pop()!r}")

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.only or names:
    figure = np.ravel(importlib.import_module(f"experiments.{name}").draw(arguments.quick))[
        0
    ].figure
    figure.savefig(arguments.out / f"{name}.png", dpi=100)
    print(arguments.out / f"{name}.png", flush=True)
