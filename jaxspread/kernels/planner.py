"""Cuts a sequence of gates into blocks, each of which one pass over the state can apply.

A gate here is only its sites. Each kernel says which sets of sites it can hold at once.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

Sites = tuple[tuple[int, ...], ...]
"""The one or two sites of each gate."""

Progress = tuple[int, ...]
"""For each site, how many of its gates are done."""

_BEAM = 3  # Partial plans that `rotations` keeps for each site.


class Queues:
    """The order in which gates wait at each site."""

    def __init__(self, gates: Sites, sites: int) -> None:
        self.gates, self.start = gates, (0,) * sites
        self.waiting: list[list[int]] = [[] for _ in range(sites)]
        self.depth, reached = [], [0] * sites
        for g, gate in enumerate(gates):
            self.depth.append(1 + max(reached[site] for site in gate))
            for site in gate:
                self.waiting[site].append(g)
                reached[site] = self.depth[g]
        self.end = tuple(map(len, self.waiting))
        for queue in self.waiting:
            queue.append(-1)

    def advance(self, done: list[int], held: Collection[int], first: Collection[int]) -> list[int]:
        """Do every gate that lies in the sites ``held``, starting at the sites ``first``."""
        taken, stack, waiting = [], list(first), self.waiting
        while stack:
            site = stack.pop()
            if (g := waiting[site][done[site]]) < 0:
                continue
            gate = self.gates[g]
            other = gate[0] + gate[-1] - site
            if other in held and waiting[other][done[other]] == g:
                taken.append(g)
                for site in gate:
                    done[site] += 1
                stack += gate
        return taken

    def ready(self, done: Sequence[int]) -> list[int]:
        """The gates that wait for no other, the longest overdue first."""
        heads = [queue[k] for queue, k in zip(self.waiting, done, strict=True)]
        found = {g for g in heads if g >= 0 and all(heads[site] == g for site in self.gates[g])}
        return sorted(found, key=lambda g: (self.depth[g], g))


def _grown(
    queues: Queues, start: Progress, seed: int, fits: Callable[[set[int]], bool]
) -> tuple[list[int], Progress]:
    """A block around one gate. It takes in the sites that its most overdue gates wait for."""
    done, held = list(start), set(queues.gates[seed])
    taken = queues.advance(done, held, held)
    while True:
        heads = {queues.waiting[site][done[site]] for site in held} - {-1}
        near = (g for g in sorted(heads, key=queues.depth.__getitem__))
        for g in _then(near, lambda: queues.ready(done)):
            if (new := set(queues.gates[g]) - held) and fits(held | new):
                held |= new
                taken += queues.advance(done, held, new)
                break
        else:
            return sorted(taken), tuple(done)


def _then(first: Iterator[int], later: Callable[[], list[int]]) -> Iterator[int]:
    yield from first
    yield from later()


def cut(gates: Sites, sites: int, fits: Callable[[set[int]], bool], tries: int) -> list[list[int]]:
    """Blocks of gates in an order that gives the same result. Each is the largest of some tries.

    >>> from jaxspread.kernels.planner import cut
    >>> cut(((0, 1), (2, 3), (1, 2), (0, 1), (2, 3)), 4, lambda held: len(held) <= 3, 2)
    [[0], [1, 2, 4], [3]]
    """
    queues, blocks = Queues(gates, sites), []
    done = queues.start
    while done != queues.end:
        grown = (_grown(queues, done, seed, fits) for seed in queues.ready(done)[:tries])
        block, done = max(grown, key=lambda found: len(found[0]))
        blocks.append(block)
    return blocks


def alternations(gates: Sites, sites: int, barred: Sequence[Collection[int]]) -> list[list[int]]:
    """Blocks that take turns at avoiding each set of sites. Every gate must avoid one of them."""
    queues, blocks = Queues(gates, sites), []
    done = list(queues.start)
    while tuple(done) != queues.end:
        held = set(range(sites)).difference(barred[len(blocks) % len(barred)])
        blocks.append(sorted(queues.advance(done, held, held)))
    return blocks


class Turn(NamedTuple):
    """A block on neighbouring sites of a ring, whose order in memory begins at ``head``.

    A block that begins there too may be ``moved``: its sites then become the fastest.
    """

    head: int
    sites: tuple[int, ...]
    moved: bool
    gates: tuple[int, ...] = ()


def _choices(levels: Sequence[int], head: int, rows: int) -> list[Turn]:
    """A block lies near the head, since the slower sites become the batch of a product."""
    ring = [(head + k) % len(levels) for k in range(len(levels))]

    def widths(first: int) -> range:
        sizes = itertools.accumulate((levels[site] for site in ring[first:]), operator.mul)
        return range(1, 1 + sum(size <= rows for size in sizes))

    moving = [Turn(head, tuple(ring[:width]), True) for width in widths(0)]
    far = [k for k in (0, *widths(0)) if math.prod(levels[site] for site in ring[k:]) >= rows**3]
    return moving + [Turn(head, tuple(ring[k : k + len(widths(k))]), False) for k in far]


@functools.lru_cache(256)
def rotations(levels: tuple[int, ...], gates: Sites, rows: int) -> tuple[Turn, ...] | None:
    """Blocks of up to ``rows`` rows that begin and end with site 0 at the head, by a beam search.
    None if some gate fits no such block."""
    count, queues = len(levels), Queues(gates, len(levels))
    choices = [_choices(levels, head, rows) for head in range(count)]
    inner = {(a, b) for found in choices for turn in found for a in turn.sites for b in turn.sites}
    if max(levels) > rows or any((gate[0], gate[-1]) not in inner for gate in gates):
        return None
    beam: dict[tuple[int, Progress], tuple[Turn, ...]] = {(0, queues.start): ()}
    for _ in range(count * (len(gates) + 2)):
        if (0, queues.end) in beam:
            return beam[0, queues.end]
        following = {}
        for (head, start), turns in beam.items():
            for turn in choices[head]:
                done = list(start)
                taken = tuple(sorted(queues.advance(done, turn.sites, turn.sites)))
                place = (head + turn.moved * len(turn.sites)) % count
                if taken or turn.moved:
                    following.setdefault((place, tuple(done)), (*turns, turn._replace(gates=taken)))
        # The best plans at every place are kept, since a short block may pay off a lap later.
        ranked: dict[int, list[tuple[int, Progress]]] = {}
        for key in sorted(following, key=lambda key: (-sum(key[1]), sum(k * k for k in key[1]))):
            ranked.setdefault(key[0], []).append(key)
        beam = {key: following[key] for keys in ranked.values() for key in keys[:_BEAM]}
    return None
