"""Where the factor of a sparse symmetric matrix has entries: worked out once, for any values.

The algorithms are those of Davis (2006), Direct Methods for Sparse Linear Systems, chapter 4.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, IntArray

PANEL = 4
"""How many columns with the same rows update another at once. `kernels` is written for four."""
_SHORT_COLUMN = 24
_CACHED_ENTRIES = 3000  # in lanes, about 200 kB
_MOST_GROWTH = 3  # of a graph's links, which eliminating in a map or a tree does not reach


class FactorTooLarge(MemoryError):
    """``entries`` are those found in each variable's column before the count was given up."""

    def __init__(self, entries: IntArray) -> None:
        super().__init__("The sparse factor would not fit in memory.")
        self.entries = entries


def minimum_degree(links: sparse.csr_array, most_entries: float = np.inf) -> IntArray:
    """An order of elimination that keeps the factor sparse.

    SciPy offers SuperLU's multiple minimum degree only through a factorisation, so this asks for
    an incomplete one that drops everything. Nodes that are linked to very many others go last,
    where they would end up anyway after slowing the search.
    """
    degree = np.diff(links.indptr)
    crowded = degree > max(40, 3 * np.sqrt(len(degree)))
    rest = np.flatnonzero(~crowded)
    if len(rest) > 1:
        among = sparse.csc_array(links[rest][:, rest] != 0, dtype=float)
        if (tangle := _tangle(sparse.csr_array(among), most_entries)).size:
            raise FactorTooLarge(np.bincount(rest[tangle], minlength=len(degree)))
        dominant = sparse.csc_matrix(among + len(rest) * sparse.eye_array(len(rest)))
        found = spilu(
            dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0, options={"SymmetricMode": True},
        )  # fmt: skip
        rest = rest[np.argsort(found.perm_c)]
    last = np.flatnonzero(crowded)
    return np.concatenate([rest, last[np.argsort(degree[last], kind="stable")]])


def _tangle(links: sparse.csr_array, most_entries: float) -> IntArray:
    """Nodes that no order could eliminate within ``most_entries``; none if there is hope.

    On such a graph minimum degree would take minutes to find that out. A map can be cut in two
    through few of its areas, and the factor has about the square of that number of entries at the
    least. A tree looks hard to cut too, so before giving up this eliminates the nodes that have
    fewer links than their neighbours, for as long as that keeps the graph sparse.
    """
    nodes, most_links = np.arange(links.shape[0]), _MOST_GROWTH * links.nnz
    ties = np.random.default_rng(0).random(len(nodes))
    while len(nodes) ** 2 > most_entries:
        links = sparse.csr_array(links + sparse.eye_array(len(nodes)))
        rank = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
        reached = np.minimum.reduceat(rank[links.indices], links.indptr[:-1])
        front = np.cumsum(np.bincount(reached, minlength=len(nodes))) - np.arange(len(nodes))
        if float(front.max()) ** 2 <= most_entries:
            break
        if links.nnz > most_links:
            return nodes
        degree = np.diff(links.indptr) + ties[nodes]
        least = degree == np.minimum.reduceat(degree[links.indices], links.indptr[:-1])
        others = links[~least]
        links = others[:, ~least] + others[:, least] @ others[:, least].T
        links, nodes = sparse.csr_array(links != 0, dtype=float), nodes[~least]
    return nodes[:0]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of L in ``K[order][:, order] = L D L'``, column by column.

    Attributes
    ----------
    order, rank
        The variable that is eliminated at each step, and the step of each variable.
    start, rows
        Column j is ``rows[start[j] : start[j + 1]]``, in rising order. It begins with the
        diagonal, whose place holds D.
    turns, updates
        The work, as rows of (column, first update, end of its updates, whether that finishes it).
        An update is a row of (first column, columns, length). Those adjacent columns end in the
        same ``length`` rows, of which the first is that of the column to update.
    """

    order: IntArray
    rank: IntArray
    start: IntArray
    rows: Array
    turns: IntArray
    updates: Array

    @classmethod
    def of(cls, links: sparse.csr_array, order: IntArray, most_entries: float) -> "Pattern":
        """Analyse a symmetric pattern, giving up as soon as it passes ``most_entries``."""
        parent, counts = _count(*_lower_rows(links, order), float(most_entries))
        if counts.sum() > most_entries:
            raise FactorTooLarge(counts[np.argsort(order)])
        # Any order that keeps children before parents gives the same pivots and entries. This
        # one makes columns with the same rows adjacent.
        order = order[_postorder(parent, counts)]
        row_start, columns = _lower_rows(links, order)
        parent, counts = _count(row_start, columns, np.inf)
        start = np.append(0, np.cumsum(counts))
        rows = _fill(row_start, columns, parent, start)
        continues = (parent[:-1] == np.arange(1, len(order))) & (counts[:-1] == counts[1:] + 1)
        is_long = counts[:-1] > _SHORT_COLUMN
        updates = _panels(start, rows, np.append(continues, False), np.append(is_long, False))
        return cls(order, np.argsort(order), start, rows, *_in_turns(start, updates))

    @property
    def entries(self) -> int:
        return len(self.rows)

    @cached_property
    def operations(self) -> float:
        """The multiplications in one factorisation."""
        return float(np.sum(np.diff(self.start) ** 2.0) / 2)

    def places(self, first: IntArray, second: IntArray) -> IntArray:
        """Where the entries (first, second) of the matrix are kept."""
        first, second = self.rank[first], self.rank[second]
        found = _find(self.start, self.rows, np.maximum(first, second), np.minimum(first, second))
        if (found < 0).any():
            raise ValueError("An entry is outside the factor's pattern.")
        return found


def _lower_rows(links: sparse.csr_array, order: IntArray) -> tuple[IntArray, IntArray]:
    ordered = sparse.tril(links[order][:, order], -1, format="csr")
    return ordered.indptr.astype(np.intp), ordered.indices.astype(np.intp)


def _postorder(parent: IntArray, counts: IntArray) -> IntArray:
    """Each subtree in one piece, with a node's longest child column right before it."""
    size = len(parent)
    children = np.argsort(counts, kind="stable")
    first_child = np.append(0, np.cumsum(np.bincount(parent % (size + 1), minlength=size + 1)))
    children = children[np.argsort(parent[children] % (size + 1), kind="stable")]
    return _walk_down(first_child, children)[::-1]


@kernel
def _walk_down(first_child: IntArray, children: IntArray) -> IntArray:
    """Depth first from a root above all others, which is the last node, last children first."""
    size = len(children)
    visited, stack, height = np.empty(size + 1, np.intp), np.full(size + 1, size, np.intp), 1
    for step in range(size + 1):
        height -= 1
        visited[step] = node = stack[height]
        for place in range(first_child[node], first_child[node + 1]):
            stack[height] = children[place]
            height += 1
    return visited[1:]


@kernel
def _count(row_start: IntArray, columns: IntArray, most: float) -> tuple[IntArray, IntArray]:
    """The elimination tree, and the entries in each column."""
    size = len(row_start) - 1
    parent, seen = np.full(size, -1, np.intp), np.full(size, -1, np.intp)
    counts, total = np.ones(size, np.intp), size
    for row in range(size):
        seen[row] = row
        for column in columns[row_start[row] : row_start[row + 1]]:
            while seen[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                seen[column] = row
                counts[column] += 1
                total += 1
                column = parent[column]
        if total > most:
            break
    return parent, counts


@kernel
def _fill(row_start: IntArray, columns: IntArray, parent: IntArray, start: IntArray) -> Array:
    size = len(parent)
    rows, seen, free = np.empty(start[-1], np.uint32), np.full(size, -1, np.intp), start[:-1] + 1
    for row in range(size):
        seen[row] = rows[start[row]] = row
        for column in columns[row_start[row] : row_start[row + 1]]:
            while seen[column] != row:
                seen[column] = rows[free[column]] = row
                free[column] += 1
                column = parent[column]
    return rows


def _in_turns(start: IntArray, updates: Array) -> tuple[IntArray, Array]:
    """`Pattern.turns` and `Pattern.updates`, from those of `_panels`.

    A column mostly takes all its updates in the turn that finishes it. But long columns update one
    of the same rows while they are still in the cache, a stretch of the factor at a time.
    """
    size, (target, first, count, length) = len(start) - 1, updates.T
    stretch = start[:-1] // _CACHED_ENTRIES
    source = stretch[first + count - 1]
    is_early = (length == np.diff(start)[target]) & (
        start[first + 1] - start[first] > _SHORT_COLUMN
    )
    turn = np.where(is_early, source, stretch[target]) * size + target
    order = np.argsort(turn, kind="stable")
    every = np.union1d(turn[is_early], stretch * size + np.arange(size))
    ends, column = np.searchsorted(turn[order], every, side="right"), every % size
    turns = [column, np.append(0, ends[:-1]), ends, every // size == stretch[column]]
    return np.column_stack(turns), updates[order, 1:].copy()


@kernel
def _panels(start: IntArray, rows: Array, continues: Array, is_long: Array) -> Array:
    """Every update as (target, first column, columns, length).

    In a panel each column is the next one's child, or else all have the same rows below the
    diagonal, as the areas have in a regression on many covariates.
    """
    found, count, first = np.empty((len(rows), 4), np.int32), 0, 0
    for last in range(len(continues)):
        is_chain = last == first or continues[first]
        joins = continues[last] and is_chain
        if is_long[last] and not continues[first]:
            own, following = start[last] + 1, start[last + 1] + 1
            joins = np.array_equal(rows[own : following - 1], rows[following : start[last + 2]])
        if joins and last - first + 1 < PANEL:
            continue
        for place in range(start[first] + 1, start[first + 1]):
            found[count, 0], found[count, 1] = rows[place], first
            found[count, 2] = min(last + 1, found[count, 0]) - first
            found[count, 3] = start[first + 1] - place
            count += 1
        first = last + 1
    return found[:count]


@kernel
def _find(start: IntArray, rows: Array, row: IntArray, column: IntArray) -> IntArray:
    found = np.empty(len(row), np.intp)
    for index in range(len(row)):
        low, high = start[column[index]], start[column[index] + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if rows[middle] < row[index] else (low, middle)
        found[index] = low if rows[low] == row[index] else -1
    return found
