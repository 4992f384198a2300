"""Why JAX does not see a card that the machine has."""

import importlib.metadata
import os
import re
import subprocess

import jax


def _cards() -> list[str]:
    """The name and the driver of each NVIDIA card."""
    query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=10).strip().splitlines()
    except (OSError, subprocess.SubprocessError):
        return []


def _plugins() -> dict[str, str]:
    """The version of each of JAX's CUDA plugins that is installed."""
    found = (
        (package.name or "", package.version) for package in importlib.metadata.distributions()
    )
    return {name: v for name, v in found if re.fullmatch(r"jax.cuda[0-9]+.plugin", name)}


def _cause() -> str:
    platforms, jaxlib = os.environ.get("JAX_PLATFORMS", ""), importlib.metadata.version("jaxlib")
    if platforms and not re.search("cuda|gpu", platforms):
        return f"JAX_PLATFORMS={platforms} leaves it out; unset that"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it; unset that, or ask the scheduler for a GPU"
    if {"XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"} <= os.environ.keys():
        return "XLA_CLIENT_MEM_FRACTION and XLA_PYTHON_CLIENT_MEM_FRACTION are both set; unset one"
    if not (plugins := _plugins()):
        return f'no CUDA plugin is installed; run pip install "jax[cuda12]=={jax.__version__}"'
    for name, version in plugins.items():
        if version != jaxlib:
            return (
                f'{name} is {version}, but jaxlib is {jaxlib}; run pip install "{name}=={jaxlib}"'
            )
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        return f"its plugin did not start, perhaps for an old driver: {error}"
    return "another platform is its default"


def why_no_card() -> str | None:
    """For a JAX that runs on the CPU: the card that it misses and the cause, if there is a card."""
    cards = _cards()
    return f"JAX does not use the card ({cards[0]}): {_cause()}" if cards else None
