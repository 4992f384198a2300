"""The figure of `jaxspread validate`, which the README shows."""

from typing import Any

import jaxspread as js


def draw(quick: bool) -> Any:
    options = {"sites": 8, "order": 8, "long_sites": 12, "distance": 10} if quick else {}
    return js.plot.validation(js.validate(js.Poisson(0.6), **options))
