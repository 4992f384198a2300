"""Devices to run on, and files to write."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..files.atomic import check_writable, replacing
from ..files.netcdf import check_output, save
from .options import Outputs

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def find_device(text: str | None) -> Any:
    """The device for "cpu", "gpu", "gpu:1" and the like; by default JAX's first."""
    if text is None:
        return jax.local_devices()[0]
    platform, _, number = text.lower().partition(":")
    try:
        return jax.local_devices(backend=platform or "none")[abs(int(number or 0))]
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{d.platform}:{k}" for k, d in enumerate(jax.local_devices()))
        raise ValueError(
            f"there is no device {text!r}; JAX has {present}. A GPU needs jaxspread's extra "
            "cuda12 or cuda13"
        ) from None


def on_device(text: str | None) -> contextlib.AbstractContextManager[object]:
    """Do work on the device that --device names. With none, it goes where it is done soonest."""
    if text is None:
        return contextlib.nullcontext()
    device = find_device(text)
    return jax.default_device(device if ":" in text else device.platform)


@contextlib.contextmanager
def prepared(files: Outputs) -> Iterator[None]:
    """Check the paths before any work, and do the work on the device."""
    if files.out is not None:
        check_output(files.out)
    if files.plot is not None:
        if files.plot.suffix.lower() not in _PICTURES:
            raise ValueError(
                f"cannot tell the format of {files.plot}; end it in {', '.join(_PICTURES)}"
            )
        check_writable(files.plot)
    with on_device(files.device):
        yield


def write(files: Outputs, dataset: Callable[[], Any], draw: Callable[[], Any]) -> None:
    """Write the files that were asked for."""
    if files.out is not None:
        save(dataset(), files.out)
    if files.plot is not None:
        import matplotlib.pyplot as plt

        figure = np.ravel(draw())[0].figure
        with replacing(files.plot) as temporary:
            figure.savefig(temporary, dpi=130)
        plt.close(figure)
