"""Matrices in each of the paper's cases, whose dominant eigenvalue is known by construction."""

from typing import NamedTuple

import numpy as np

from tests import reference as ref


class Case(NamedTuple):
    standard: np.ndarray  # the leading blocks of each part, or their diagonals
    dual: np.ndarray
    dominant: tuple[complex, complex] | None
    case: str | None
    multiplicities: tuple[int, int, int]

    def matrix(self, n, seed=None, tame=False):
        """The blocks, filled up to order n with smaller eigenvalues, and hidden by any seed."""
        parts = np.diag(ref.disc(0, n, 1.2)), np.eye(n, dtype=complex)
        for part, block in zip(parts, (self.standard, self.dual), strict=True):
            part[: len(block), : len(block)] = np.diag(block) if np.ndim(block) == 1 else block
        return ref.embedded(*parts) if seed is None else ref.hidden(seed, *parts, tame=tame)


JORDAN = np.eye(3, k=1)
CASES = {
    "real": Case([2], [1], (2, 1), None, (1, 1, 1)),
    "real, repeated": Case([2] * 3, [1] * 3, (2, 1), None, (3, 3, 3)),
    "non-real": Case([2 + 1j], [1 - 1j], (2 + 1j, 1 - 1j), None, (1, 1, 1)),
    "non-real dual part": Case([2], [1j], (2, 1j), None, (1, 1, 1)),
    "i, by the dual part": Case([2, -2, 2j], [1, -3, 2j], (-2, -3), "i", (1, 1, 1)),
    "i, by the real part": Case([-2, 2j, 2], [-1, 1j, 1], (2, 1), "i", (1, 1, 1)),
    "ii": Case(2 * np.eye(3) + JORDAN, [1] * 3, None, "ii", (3, 1, 0)),
    "ii, beside a copy": Case(2j * np.eye(3) + np.diag([1, 0], 1), JORDAN.T, None, "ii", (3, 2, 0)),
    "ii, no eigenvalue": Case([[2, 1], [0, 2]], [[0, 0], [1, 0]], None, "ii", (2, 1, 0)),
    "iii": Case([2j] * 3, [1j] * 3, (2j, 1j), "iii", (3, 3, 3)),
    "iii, split": Case([2j] * 4, [1j, 3j, 2, -1j], (2j, 3j), "iii", (4, 4, 1)),
    "iv": Case([2] * 3, [[2, 0, 0], [0, 1, 1], [0, 0, 1]], (2, 2), "iv", (3, 3, 1)),
    "iv, negative": Case([-2] * 4, [1, -1 + 1j, 3, 3], (-2, -1 + 1j), "iv", (4, 4, 2)),
    "iv, dual Jordan block": Case([2] * 3, np.eye(3) + JORDAN, (2, 1), "iv", (3, 3, 1)),
    "v": Case([2] * 3, [1 + 1j] * 3, (2, 1 + 1j), "v", (3, 3, 3)),
}


def jordan_experiment(seed, order):
    """The paper's matrix with a Jordan block just below the dominant eigenvalue 1.1 + 1.1i + ε."""
    links = [0] + [1] * (order - 1) + [0] * (9 - order)
    return ref.hidden(seed, np.diag([1.1 + 1.1j] + [1 + 1j] * 9) + np.diag(links, 1), 1)
