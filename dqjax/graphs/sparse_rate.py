"""A formation's rate on the host, from each strongly connected block of its sparse Laplacian."""

from typing import Any

import numpy as np

from dqjax.algebra.dual import DualComplex
from dqjax.graphs.connectivity import adjacency
from dqjax.graphs.decay import Network
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.routes import MOST_DENSE_NODES
from dqjax.graphs.slowest_mode import slowest_mode
from dqjax.runtime.backend import xp
from dqjax.runtime.direct import with_numpy
from dqjax.solvers.rules.certify import certify
from dqjax.solvers.rules.matrix import Sparse, sparse_adjoint
from dqjax.solvers.rules.ordering import Request, Target, roundings
from dqjax.solvers.rules.problem import probe_row
from dqjax.solvers.rules.stopping import Rule, precision
from dqjax.solvers.sparse.irreducible import block_pairs

# A block is dense up to the first order, and up to the second if the sparse solver is not sure.
_DENSE_LIMIT, _FALLBACK_LIMIT = 1000, 2048
_REQUEST = Request(2, "SR", max_products=25_000)  # as `eigs` would ask


def rate_by_blocks(given: Arcs) -> tuple[Any, ...]:
    """The rate, whether there is a spanning tree, and the leaders."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    n, arcs = given.n, given.select(given.valid & (given.source != given.target))
    source, target = arcs.source, arcs.target
    count, labels = connected_components(adjacency(n, source, target), connection="strong")
    closed, leaves = np.ones(count, bool), labels[source] != labels[target]
    closed[labels[source[leaves]]] = False
    leaders = closed[labels] & given.unpadded
    has_spanning_tree = len(np.unique(labels[leaders])) <= 1
    if not (has_spanning_tree and given.valid.all()):
        return 0 if given.valid.all() else np.nan, has_spanning_tree, leaders

    leaving, sizes = np.bincount(source, arcs.gain * leaves, n).astype(float), np.bincount(labels)
    rate = leaving[((sizes == 1) & ~closed)[labels]].min(initial=np.inf)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes)
    gains, leaving = (
        csr_array((arcs.gain, (source, target)), (n, n))[order][:, order],
        leaving[order],
    )

    def blocks() -> list[float]:
        larger = (
            (slice(ends[k] - sizes[k], ends[k]), closed[k]) for k in np.flatnonzero(sizes > 1)
        )
        return [_block_rate(gains[own, own], leaving[own], leads) for own, leads in larger]

    rates = with_numpy(blocks, threads=MOST_DENSE_NODES < sizes.max() <= _DENSE_LIMIT)
    return np.min(rates, initial=rate), has_spanning_tree, leaders


def _block_rate(gains: Sparse, leaving: np.ndarray, closed: bool) -> float:
    """``leaving`` is each node's gain on the arcs out of the block. A closed one has none."""
    n, logs = len(leaving), _evening(gains)
    if n > _DENSE_LIMIT:
        rate = _by_sparse_solver(gains, leaving, closed, logs)
        if n > _FALLBACK_LIMIT or not np.isnan(rate):
            return rate
    nodes = np.ones(n + (not closed), bool)
    matrix, leaders = np.zeros((len(nodes),) * 2), nodes if closed else np.arange(n + 1) == n
    matrix[:n, :n] = gains.toarray()
    if not closed:  # one more node stands for all that the block follows
        matrix[:n, n], logs = leaving, np.pad(logs, (0, 1))
    arrays: Any = matrix, ~leaders[:, None] | leaders, leaders, nodes
    exponents = xp.asarray(logs.round(), np.int32)
    return float(slowest_mode(Network(*arrays), xp.ones((), bool), exponents=exponents).rate)


def _evening(gains: Sparse) -> Any:
    """The scaling, in log₂, that makes the two-way arcs of a spanning tree weigh alike both ways.

    A platoon with unequal forward and backward gains needs a scaling that grows exponentially
    along it, which balancing by sweeps does not reach. It is 0 unless it shrinks the block.
    """
    from scipy.sparse.csgraph import breadth_first_order

    sizes, logs = abs(gains), np.zeros(gains.shape[0])
    order, parent = breadth_first_order(sizes, 0, directed=False)
    if len(order) < 3:
        return logs
    nodes, above = order[1:], parent[order[1:]]
    steps = np.nan_to_num(np.log2(sizes[nodes, above] / sizes[above, nodes]) / 2, False, 0, 0, 0)
    for node, over, step in zip(nodes.tolist(), above.tolist(), steps.tolist(), strict=True):
        logs[node] = logs[over] + step
    entries = sizes.tocoo()
    scaled = entries.data * np.exp2(logs[entries.col] - logs[entries.row])
    return logs * (scaled.sum() < entries.data.sum())


def _by_sparse_solver(gains: Sparse, leaving: np.ndarray, closed: bool, logs: np.ndarray) -> float:
    """From the two eigenvalues of least real part; NaN unless they converged, and stand out."""
    from scipy.sparse import diags_array

    L, n = (diags_array(gains.sum(1) + leaving) - gains).tocsr().tocoo(), len(leaving)
    data: Any = L.data * np.exp2(logs[L.col] - logs[L.row]) + 0j
    matrix = sparse_adjoint(n, (L.row, L.col, DualComplex.from_parts(data, 0 * data)))
    rule, matrix = Rule.of(matrix, np.float64, None, probe_row(matrix.ring, n, np.float64))
    solution = certify(matrix, rule, block_pairs(matrix, rule, Target(_REQUEST), 0, 0), sure=False)
    values = solution.value.standard.real
    place = np.abs(values).argmax() if closed else 0  # the other may be the constant mode's 0
    error = (
        solution.residual[place]
        + roundings(np.bincount(L.row).max()) * rule.precision.eps * rule.unit_s
    )
    # The solver's errors follow the largest gains, so a long ring's rate keeps few digits.
    sure = solution.converged.all() and error <= precision(np.float32).bound * abs(values[place])
    return float(values[place]) if sure else np.nan
