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

LARGEST_BLOCK = 256
"""In XLA, a gate with more rows than this is applied on its own."""

_BEAM = 3  # Partial plans that the search for rotations keeps for each site.
_LONG = 4  # Layers from which it pays to keep to few sizes of block.


def is_layer(gates: Sites) -> bool:
    """Whether no two gates share a site."""
    return sum(map(len, gates)) == len(set(itertools.chain(*gates)))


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


class Pass(NamedTuple):
    """One product of XLA: the ``gates`` that lie within ``sites``, as one matrix.

    A pass that ``rotates`` takes the slowest axes of the array and makes them the fastest, so the
    blocks travel round the chain and need no transposes. Any other leaves the axes in place: one
    on neighbouring sites, behind slower axes of ``batch`` entries, or one on two distant sites.
    """

    sites: tuple[int, ...]
    gates: tuple[int, ...]
    rotates: bool = True
    batch: int | None = None


def _windows(levels: Sequence[int], head: int, rows: int) -> list[tuple[int, ...]]:
    """The runs of sites from ``head`` on, round the ring, that have up to so many rows."""
    ring = [(head + k) % len(levels) for k in range(len(levels))]
    sizes = itertools.accumulate((levels[site] for site in ring), operator.mul)
    return [tuple(ring[: k + 1]) for k, size in enumerate(sizes) if size <= rows or not k]


def _rotations(gates: Sites, choices: Sequence[Sequence[Pass]]) -> list[Pass] | None:
    """The fewest passes that a beam search finds, from site 0 at the head back to it."""
    count, queues = len(choices), Queues(gates, len(choices))
    beam: dict[tuple[int, Progress], tuple[Pass, ...]] = {(0, queues.start): ()}
    for _ in range(count * (len(gates) + 2)):
        if (0, queues.end) in beam:
            return list(beam[0, queues.end])
        following = {}
        for (head, start), passes in beam.items():
            for block in choices[head]:
                done = list(start)
                taken = tuple(sorted(queues.advance(done, block.sites, block.sites)))
                if taken or block.rotates:
                    key = (head + block.rotates * len(block.sites)) % count, tuple(done)
                    following.setdefault(key, (*passes, block._replace(gates=taken)))
        # The best plans at every place are kept, since a short block may pay off a lap later.
        ranked: dict[int, list[tuple[int, Progress]]] = {}
        for key in sorted(following, key=lambda key: (-sum(key[1]), sum(k * k for k in key[1]))):
            ranked.setdefault(key[0], []).append(key)
        kept = {key: following[key] for keys in ranked.values() for key in keys[:_BEAM]}
        if kept.keys() == beam.keys():
            break
        beam = kept
    return None


def _choices(levels: Sequence[int], head: int, rows: int, *, few: bool) -> list[Pass]:
    """The passes that may come next. With ``few``, only the largest blocks at the head."""

    def size(sites: Sequence[int]) -> int:
        return math.prod(levels[site] for site in sites)

    windows = _windows(levels, head, rows)
    if few:
        return [Pass(x, ()) for x in windows if 2 * size(x) >= rows or x == windows[-1]]
    # A block in place lies near the head, since the slower sites become the batch of a product.
    behind = [x for x in [(), *windows] if math.prod(levels) >= size(x) * rows**3]
    inner = (_windows(levels, (head + len(x)) % len(levels), rows)[-1] for x in behind)
    staying = [Pass(x, (), False, size(slower)) for x, slower in zip(inner, behind, strict=True)]
    return [Pass(x, ()) for x in windows] + staying


def _near_passes(levels: Sequence[int], gates: Sites, rows: int, *, few: bool) -> list[Pass]:
    def search(*, few: bool) -> list[Pass] | None:
        return _rotations(gates, [_choices(levels, k, rows, few=few) for k in range(len(levels))])

    long = max(Queues(gates, len(levels)).depth) >= _LONG
    passes = (search(few=True) if few and long else None) or search(few=False)
    assert passes is not None, "single steps round the ring reach every gate"
    return passes


@functools.lru_cache(256)
def xla_passes(
    levels: tuple[int, ...], gates: Sites, rows: int, *, few: bool = False
) -> tuple[Pass, ...]:
    """Gates as blocks of up to ``rows`` rows. The passes leave the sites in their first order.

    Gates between neighbours on a ring share rotating passes. Each other gate has its own pass.
    Where each shape of pass is a program to compile, ``few`` keeps a long plan to about three.

    >>> from jaxspread.kernels.planner import xla_passes
    >>> [(x.sites, x.gates) for x in xla_passes((2,) * 6, ((0, 1), (2, 3), (4, 5)), 16)]
    [((0, 1, 2, 3), (0, 1)), ((4, 5), (2,))]
    """
    count, sizes = len(levels), [math.prod(levels[site] for site in gate) for gate in gates]
    rows = max([rows, *(size for size in sizes if size <= LARGEST_BLOCK)])
    # One layer would need a second lap to reach the bond that closes a ring.
    spans = {0, 1} if is_layer(gates) else {0, 1, count - 1}
    whole = math.prod(levels) <= rows
    rounds: dict[int, list[int]] = {}  # Even rounds rotate, and odd ones do not.
    reached = [0] * count
    for g, gate in enumerate(gates):
        near = sizes[g] <= rows and (whole or max(gate) - min(gate) in spans)
        first = max(reached[site] for site in gate)
        number = first + (first % 2 == near)
        rounds.setdefault(number, []).append(g)
        for site in gate:
            reached[site] = number
    passes = []
    for number, chosen in sorted(rounds.items()):
        if number % 2:
            passes += [Pass(tuple(sorted(gates[g])), (g,), rotates=False) for g in chosen]
        else:
            found = _near_passes(levels, tuple(gates[g] for g in chosen), rows, few=few)
            passes += [x._replace(gates=tuple(chosen[g] for g in x.gates)) for x in found]
    return tuple(passes)
