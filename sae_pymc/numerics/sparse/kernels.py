"""L D L' without pivoting, and what follows from it, for many matrices of one `Pattern`.

Arrays are (blocks, entries, lanes), as `lanes` explains, and are changed in place. Where a kernel
only reads the factor, that may be (1, entries) instead: one matrix for every block and lane.
"""

from typing import TypeAlias

import numpy as np

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.sparse.lanes import constant, load, store
from sae_pymc.numerics.sparse.pattern import PANEL

Lanes: TypeAlias = tuple[int, ...]


@kernel
def add_products(
    targets: Array, to: IntArray, weights: Array, sources: Array, of: IntArray, lanes: Lanes
) -> None:
    """``target[to] += weights * source[of]``: a sparse matrix times a vector."""
    for block in range(len(targets)):
        target, source = targets[block], sources[block]
        for index in range(len(to)):
            term = load(weights, index, lanes) * load(source, of[index], lanes)
            store(target, to[index], load(target, to[index], lanes) + term)


@kernel
def factorize(
    factors: Array,
    start: IntArray,
    rows: Array,
    turns: IntArray,
    updates: Array,
    work: Array,
    lanes: Lanes,
) -> None:
    """Replace each lower triangle by L and D, one column after another from the left."""
    for block in range(len(factors)):
        factor = factors[block]
        for turn in range(len(turns)):
            column = turns[turn, 0]
            diagonal, end = start[column], start[column + 1]
            for place in range(diagonal, end):
                store(work, rows[np.uintp(place)], load(factor, place, lanes))
            for update in range(turns[turn, 1], turns[turn, 2]):
                first, count, length = updates[update, 0], updates[update, 1], updates[update, 2]
                if count < PANEL:
                    for earlier in range(first, first + count):
                        a = start[earlier + 1] - length
                        times = load(factor, a, lanes) * load(factor, start[earlier], lanes)
                        for place in range(a, a + length):
                            row, entry = rows[np.uintp(place)], load(factor, place, lanes)
                            store(work, row, load(work, row, lanes) - times * entry)
                    continue
                # Four columns at once load and store the work vector a quarter as often.
                a, b = start[first + 1] - length, start[first + 2] - length
                c, d = start[first + 3] - length, start[first + 4] - length
                times_a = load(factor, a, lanes) * load(factor, start[first], lanes)
                times_b = load(factor, b, lanes) * load(factor, start[first + 1], lanes)
                times_c = load(factor, c, lanes) * load(factor, start[first + 2], lanes)
                times_d = load(factor, d, lanes) * load(factor, start[first + 3], lanes)
                for step in range(length):
                    row = rows[np.uintp(a + step)]
                    value = load(work, row, lanes) - times_a * load(factor, a + step, lanes)
                    value -= times_b * load(factor, b + step, lanes)
                    value -= times_c * load(factor, c + step, lanes)
                    store(work, row, value - times_d * load(factor, d + step, lanes))
            pivot = load(work, column, lanes)
            store(factor, diagonal, pivot)
            inverse = constant(1.0, lanes) / pivot if turns[turn, 3] else constant(1.0, lanes)
            for place in range(diagonal + 1, end):
                store(factor, place, load(work, rows[np.uintp(place)], lanes) * inverse)


@kernel
def forward(factors: Array, start: IntArray, rows: Array, vectors: Array, lanes: Lanes) -> None:
    """Multiply by L⁻¹."""
    for block in range(len(vectors)):
        factor, vector = factors[block % len(factors)], vectors[block]
        for column in range(len(start) - 1):
            value = load(vector, column, lanes)
            for place in range(start[column] + 1, start[column + 1]):
                row = rows[np.uintp(place)]
                store(vector, row, load(vector, row, lanes) - value * load(factor, place, lanes))


@kernel
def backward(factors: Array, start: IntArray, rows: Array, vectors: Array, lanes: Lanes) -> None:
    """Multiply by (D L')⁻¹."""
    for block in range(len(vectors)):
        factor, vector = factors[block % len(factors)], vectors[block]
        for column in range(len(start) - 2, -1, -1):
            value = load(vector, column, lanes) / load(factor, start[column], lanes)
            for place in range(start[column + 1] - 1, start[column], -1):
                value -= load(factor, place, lanes) * load(vector, rows[np.uintp(place)], lanes)
            store(vector, column, value)


@kernel
def forward_in_part(factors: Array, entries: IntArray, vectors: Array, lanes: Lanes) -> None:
    """`forward` with only some ``entries`` of L, as (place, row, column) in the order of place."""
    for block in range(len(vectors)):
        factor, vector = factors[block % len(factors)], vectors[block]
        for index in range(len(entries)):
            place, row, column = entries[index, 0], entries[index, 1], entries[index, 2]
            term = load(factor, place, lanes) * load(vector, column, lanes)
            store(vector, row, load(vector, row, lanes) - term)


@kernel
def invert(
    factors: Array, start: IntArray, rows: Array, inverses: Array, work: Array, lanes: Lanes
) -> None:
    """The entries of the inverse that lie in the pattern (Takahashi, Fagan and Chin 1973)."""
    for block in range(len(factors)):
        factor, inverse = factors[block], inverses[block]
        for column in range(len(start) - 2, -1, -1):
            diagonal, end = start[column], start[column + 1]
            for place in range(diagonal + 1, end):
                store(work, place - diagonal, constant(0.0, lanes))
            own = constant(1.0, lanes) / load(factor, diagonal, lanes)
            for place in range(diagonal + 1, end):
                # The later rows of this column are all among those of the column `other`.
                other = start[rows[np.uintp(place)]]
                times = load(factor, place, lanes)
                total = load(work, place - diagonal, lanes) - times * load(inverse, other, lanes)
                for later in range(place + 1, end):
                    other += 1
                    while rows[np.uintp(other)] != rows[np.uintp(later)]:
                        other += 1
                    known = load(inverse, other, lanes)
                    total -= known * load(factor, later, lanes)
                    slot = later - diagonal
                    store(work, slot, load(work, slot, lanes) - known * times)
                store(inverse, place, total)
                own -= total * times
            store(inverse, diagonal, own)


@kernel
def inverse_squares(
    factors: Array,
    start: IntArray,
    rows: Array,
    vector_start: IntArray,
    steps: IntArray,
    entries: Array,
    results: Array,
    work: Array,
    lanes: Lanes,
) -> None:
    """v'(L D L')⁻¹v for sparse vectors v, given as the rows of a CSR matrix over the ``steps``.

    L⁻¹v is zero off the paths from v's entries to the root of the elimination tree.
    """
    size = len(start) - 1
    seen, stack, path = np.full(size, -1), np.empty(size, np.intp), np.empty(size, np.intp)
    for block in range(len(factors)):
        factor, result = factors[block], results[block]
        for vector in range(len(vector_start) - 1):
            top, mark = size, block * len(vector_start) + vector
            for index in range(vector_start[vector], vector_start[vector + 1]):
                column, length = steps[index], 0
                store(work, column, load(work, column, lanes) + load(entries, index, lanes))
                while seen[column] != mark:
                    seen[column], path[length] = mark, column
                    length += 1
                    if start[column + 1] > start[column] + 1:
                        column = np.intp(rows[start[column] + 1])
                for back in range(length):
                    top -= 1
                    stack[top] = path[length - 1 - back]
            total = constant(0.0, lanes)
            for column in stack[top:]:
                value = load(work, column, lanes)
                store(work, column, constant(0.0, lanes))
                total += value * value / load(factor, start[column], lanes)
                for place in range(start[column] + 1, start[column + 1]):
                    row = rows[np.uintp(place)]
                    store(work, row, load(work, row, lanes) - value * load(factor, place, lanes))
            store(result, vector, total)


@kernel
def gather(vectors: Array, of: IntArray, out: Array) -> None:
    """Unpack the entries ``of`` into (points, entries)."""
    width = vectors.shape[2]
    for first in range(0, len(out), width):
        vector, used = vectors[first // width], min(width, len(out) - first)
        for index in range(len(of)):
            entry = np.uintp(of[index])
            for lane in range(used):
                out[np.uintp(first + lane), index] = vector[entry, lane]


@kernel
def last_root(factors: Array, first: int, out: Array) -> None:
    """Unpack √D L' into (points, size, size), for full columns whose entries begin at ``first``."""
    width, size = factors.shape[2], out.shape[1]
    for point in range(len(out)):
        factor, lane, place = factors[point // width], point % width, first
        for column in range(size):
            out[point, column, column] = root = np.sqrt(factor[place, lane])
            for row in range(column + 1, size):
                out[point, column, row] = root * factor[place + row - column, lane]
            place += size - column
