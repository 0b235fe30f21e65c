"""The SciPy route to a sparse matrix's pairs: ARPACK and SuperLU on its complex adjoint."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, eigs, gmres, splu

TOL = 1e-11
_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
ORDERINGS = {}, {**_SYMMETRIC, "diag_pivot_thresh": 0.01, "panel_size": 4, "relax": 2}


def adjoints(n: int, entries: Any) -> list[Any]:
    """Both parts in CSR, with the two rows of each node side by side, which suits the cache."""
    row, column, data = entries
    rows, columns = (
        2 * np.asarray(row)[:, None] + [0, 0, 1, 1],
        2 * np.asarray(column)[:, None] + [0, 1, 0, 1],
    )
    parts = []
    for part in data.standard, data.dual:
        first, second = np.asarray(part).view(complex).T
        blocks = np.stack([first, second, -second.conj(), first.conj()], -1).ravel()
        index = rows.ravel().astype(np.int32), columns.ravel().astype(np.int32)
        parts.append(sparse.csr_array((blocks, index), (2 * n,) * 2))
        parts[-1].eliminate_zeros()
    return parts


def _operator(order: int, product: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
    return LinearOperator((order, order), product, dtype=complex)


def _dual_parts(
    S: Any, D: Any, values: np.ndarray, vectors: np.ndarray, solve: Callable[..., Any]
) -> None:
    """One deflated solve for each class."""
    partners = (vectors.reshape(-1, 2, len(values))[:, ::-1].conj() * [[-1], [1]]).reshape(
        vectors.shape
    )
    rows = np.ascontiguousarray(np.linalg.qr(np.hstack([vectors, partners]))[0].T)
    conjugates = rows.conj()

    def project(z: np.ndarray) -> np.ndarray:
        return z - (conjugates @ z) @ rows

    for t, v in zip(values, vectors.T, strict=True):
        _, failed = solve(
            _operator(len(v), lambda z, t=t: project(S @ z - t * z)), project(-(D @ v)), project
        )
        assert not failed


def _classes(values: np.ndarray, merit: np.ndarray, k: int) -> np.ndarray:
    """The places of the first k, each conjugate pair counted once."""
    order = np.argsort(-merit)
    folded = (values.real + 1j * np.abs(values.imag))[order]
    return order[~np.tril(np.abs(folded[:, None] - folded) < 1e-10, -1).any(1)][:k]


def _start(order: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=2 * order).view(complex)


def dominant(S: Any, D: Any, hermitian: bool, ncv: int) -> np.ndarray:
    values, vectors = eigs(
        S, 1, v0=_start(S.shape[0]), ncv=min(ncv, S.shape[0] - 1), tol=TOL, maxiter=3000
    )
    iterate = cg if hermitian else partial(gmres, restart=ncv)
    _dual_parts(
        S, D, values, vectors, lambda system, b, _: iterate(system, b, rtol=TOL, maxiter=5000)
    )
    return values


def smallest(S: Any, D: Any, k: int, count: int, ordering: dict[str, Any]) -> np.ndarray:
    """The k nearest zero, from ``count`` of the adjoint's. The factors serve the dual parts too."""
    order = S.shape[0]
    lu = splu((S + 1e-9 * sparse.eye_array(order)).tocsc(), **ordering)
    values, vectors = eigs(
        S,
        count,
        sigma=-1e-9,
        OPinv=_operator(order, lu.solve),
        v0=_start(order),
        tol=TOL,
        maxiter=300,
    )
    first = _classes(values, -np.abs(values), k)

    def solve(system: LinearOperator, b: np.ndarray, project: Callable[..., np.ndarray]) -> Any:
        inverse = _operator(order, lambda z: project(lu.solve(z)))
        return gmres(system, b, rtol=TOL, M=inverse, restart=40, maxiter=20)

    _dual_parts(S, D, values[first], vectors[:, first], solve)
    return values[first]


def routes(
    n: int, entries: Any, hermitian: bool, k: int | None
) -> Iterator[Callable[[], np.ndarray]]:
    """The ways to the dominant pair, or the k smallest. The quickest that is right is the peer."""
    if k is None:
        ways = [partial(dominant, hermitian=hermitian, ncv=ncv) for ncv in (12, 20, 40)]
    else:
        ways = [
            partial(smallest, k=k, count=count, ordering=how)
            for how in ORDERINGS
            for count in (k, 2 * k)
        ]
    return (lambda way=way: way(*adjoints(n, entries)) for way in ways)
