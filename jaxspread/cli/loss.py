"""The command loss."""

from .. import plot
from ..digits import with_error
from ..importing.source import from_circuit
from ..losses.moments import loss_moments
from .commands import Loss
from .outputs import prepared, write

_ROWS = 50


def run_loss(flags: Loss) -> None:
    if flags.files.plot is not None and not flags.gradients:
        raise ValueError("--plot shows the variances of the derivatives; give --gradients too")
    with prepared(flags.files):
        circuit = from_circuit(flags.circuit, flags.twirl)
        found = loss_moments(
            circuit,
            flags.observable,
            flags.state,
            gradients=flags.gradients,
            method=flags.method,
            bond=flags.bond,
            samples=flags.samples,
            key=flags.seed,
        )
        write(flags.files, found.to_xarray, lambda: plot.gradient_variance(found))
    print(circuit, found, sep="\n")
    if found.gradient_variance is None or found.gradient_variance_error is None:
        return
    rows = list(
        zip(found.parameters, found.gradient_variance, found.gradient_variance_error, strict=True)
    )
    width = max(map(len, ["parameter", *found.parameters]))
    print(f"\n{'parameter':<{width}}  variance of the derivative")
    for name, value, error in rows[:_ROWS]:
        print(f"{name:<{width}}  {with_error(value, error) if error else f'{value:.10g}'}")
    if len(rows) > _ROWS:
        print(f"... and {len(rows) - _ROWS:,} more; --out saves them all")
