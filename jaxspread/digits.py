"""Numbers as text, with only the digits that hold."""

import math


def with_error(value: float, error: float) -> str:
    """The value up to the first digit of its error, and that error rounded up.

    >>> with_error(1.80884, 0.0163), with_error(0.6, 0.0), with_error(-3.21987e-7, 2.1e-10)
    ('1.81 ± 0.02', '0.6', '-3.220e-07 ± 3e-10')
    """
    rounding = error <= 1e-13 * max(abs(value), 0.1) and not 0 < error < abs(value) < 1e-9
    if not math.isfinite(value) or rounding:
        return f"{round(value, 13) + 0.0:.12g}"
    if not math.isfinite(error):
        return f"{value:.2g} (error unknown)"
    place = math.floor(math.log10(error))
    bound = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    size = math.floor(math.log10(max(abs(value), error)))
    if size < -3 and abs(value) >= error:
        return f"{value:.{size - place}e} ± {bound:.0e}"
    return f"{round(value, -place) + 0.0:.{max(0, -place)}f} ± {bound:.1g}"
