"""Splits the edges of a graph into layers, the same way each time.

NetworkX has only greedy colourings, which can need almost twice as many layers as these.
"""

from collections.abc import Sequence

Edge = tuple[int, int]


class _Colours:
    """For each site, its neighbour along each colour."""

    def __init__(self, sites: int) -> None:
        self.at: list[dict[int, int]] = [{} for _ in range(sites)]

    def free(self, site: int) -> int:
        return next(c for c in range(len(self.at[site]) + 1) if c not in self.at[site])

    def paint(self, a: int, b: int, colour: int) -> None:
        self.at[a][colour], self.at[b][colour] = b, a

    def erase(self, a: int, colour: int) -> None:
        del self.at[self.at[a].pop(colour)][colour]

    def path(self, site: int, colours: tuple[int, int]) -> list[int]:
        """The sites along edges of two colours in turn."""
        sites = [site]
        while (colour := colours[(len(sites) - 1) % 2]) in self.at[sites[-1]]:
            sites.append(self.at[sites[-1]][colour])
        return sites

    def swap(self, path: list[int], colours: tuple[int, int]) -> None:
        for k, site in enumerate(path[:-1]):
            self.erase(site, colours[k % 2])
        for k, site in enumerate(path[:-1]):
            self.paint(site, path[k + 1], colours[1 - k % 2])

    def add(self, a: int, b: int) -> None:
        """Konig's swap, which fails only on an odd cycle; then the fan of Misra and Gries."""
        mine, theirs = self.free(a), self.free(b)
        if (path := self.path(b, (mine, theirs)))[-1] != a:
            self.swap(path, (mine, theirs))
            return self.paint(a, b, mine)
        fan = [b]
        while (following := self.at[a].get(self.free(fan[-1]))) not in (None, *fan):
            fan.append(following)
        last = self.free(fan[-1])
        self.swap(self.path(a, (last, mine)), (last, mine))
        for site, following in zip(fan, [*fan[1:], a], strict=True):
            if last not in self.at[site]:
                return self.paint(a, site, last)
            colour = next(c for c, other in self.at[a].items() if other == following)
            self.erase(a, colour)
            self.paint(a, site, colour)


def colour_edges(edges: Sequence[Edge], sites: int) -> list[list[Edge]]:
    """As many layers as the largest degree if the graph is bipartite, and else at most one more."""
    colours, given = _Colours(sites), set(edges)
    for a, b in sorted(map(sorted, edges)):
        colours.add(a, b)
    layers: dict[int, list[Edge]] = {}
    for a, neighbours in enumerate(colours.at):
        for colour, b in neighbours.items():
            layers.setdefault(colour, []).extend([(a, b)] * ((a, b) in given))
    return [layers[colour] for colour in sorted(layers)]
