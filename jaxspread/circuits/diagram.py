"""A circuit as a few lines of text."""

from collections.abc import Sequence

_SITES, _LAYERS, _NAMES = 26, 8, 8


def diagram(
    sites: Sequence[int], layers: Sequence[Sequence[tuple[int, ...]]], ensembles: Sequence[object]
) -> list[str]:
    """One line per layer. A capital marks a gate's first leg; distant pairs are listed after."""
    shown = sites[:_SITES]
    more = " ..." if len(shown) < len(sites) else ""
    lines = ["site   " + "".join(f"{site:>3}" for site in shown) + more]
    for number, layer in enumerate(layers[:_LAYERS], 1):
        cells, distant = dict.fromkeys(shown, ".  "), []
        for index, *legs in layer:
            first, second = legs[0], legs[-1]
            letter = chr(ord("A") + index) if index < 26 else "G"
            for site, mark in zip(legs, (letter, letter.lower()), strict=False):
                joined = abs(first - second) == 1 and site == min(first, second)
                if site in cells:
                    cells[site] = mark + ("--" if joined else "  ")
            if abs(first - second) > 1:
                distant.append(f"({first},{second})")
        pairs = " ".join(distant[:_NAMES]) + (" ..." if len(distant) > _NAMES else "")
        lines.append(f"layer {number}  {''.join(cells.values())}{more.lstrip()} {pairs}".rstrip())
    if len(layers) > _LAYERS:
        lines.append(f"... and {len(layers) - _LAYERS} more layers")
    lines += [f"{chr(ord('A') + k)} = {gates!r}" for k, gates in enumerate(ensembles[:_NAMES])]
    if len(ensembles) > _NAMES:
        lines.append(f"... and {len(ensembles) - _NAMES} more ensembles")
    return lines
