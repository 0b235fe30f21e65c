"""How much χ² one arc may add to the fit of the others before it counts as wrong.

The limit is a multiple of the noise that the kept arcs show. The information matrices say how
that noise is shared among arcs and directions, but their common scale cancels.
"""

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.sync.weights import Weights

_FALSE_DROPS = 1e-5  # the share of right arcs that fail, if the noise is Gaussian
# Half the cycles may be lost to wrong arcs, and it takes three to measure the noise. On a graph
# with fewer than this, the information matrices are also taken at their word.
_FEW_CYCLES = 5
# Multiples of the identity do not compare turns with shifts, so all the noise may be in one
# coordinate of a planar arc's three.
_UNSTATED = 3
# Recorded graphs have long tails. With this many cycles, a log-normal law through the median and
# this quantile may raise the limit, as far as this multiple of the variance.
_TAIL_CYCLES, _TAIL_QUANTILE, _LONGEST_TAIL = 20, 0.8, 1000
_GAP = 2  # a tail ends at an arc that adds this many times as much as the one before
_ROUNDING = 1e-4  # an error of this many radians, or this share of an arc's length, always passes


class Limits:
    """The limits on the added χ² for one graph, which has this many independent cycles."""

    def __init__(self, arcs: Arcs, weights: Weights, cycles: int) -> None:
        self.num_arcs, self.cycles, self.freedom = len(arcs), cycles, 3 if arcs.planar else 6
        square = np.median(numpy_arcs.dot(arcs.translation, arcs.translation))
        self.floor = _ROUNDING**2 * np.median(2 * weights.kappa + square * weights.tau)
        given = arcs.information
        unstated = given is None or np.all(given == given[:, :1, :1] * np.eye(self.freedom))
        self.margin = _UNSTATED if unstated else 1
        few = cycles < _FEW_CYCLES
        self.share = _FALSE_DROPS / (2 if few else 1)  # two tests share the false drops
        self.ceiling = self._chi_squared(self.share) if few else np.inf

    def final(self, cost: float, closures: np.ndarray, dropped: np.ndarray) -> float:
        """The limit that keeps the rate of false drops.

        Args:
            cost: the χ² of the kept arcs.
            closures: what each kept arc adds that is outside a spanning forest.
            dropped: what each dropped arc would add.
        """
        from scipy.special import gammaln

        if len(closures) == 0:
            return self.ceiling
        m, k, left = self.num_arcs, max(len(dropped), 1), self.freedom * len(closures)
        # Of the many ways to keep a few arcs, some fit well by chance: Bonferroni's correction.
        ways = gammaln(m) - gammaln(k) - gammaln(m - k + 1)
        together = max(self.share * np.exp(-ways), 1e-300)
        ratio = max(
            _fisher(self.freedom, left, self.share), _fisher(self.freedom * k, left, together)
        )
        return self._adjusted(self.freedom * ratio * cost / left, closures, dropped)

    def cautious(self, cost: float, closures: np.ndarray, dropped: np.ndarray) -> float:
        """A lower limit for the search, which wrong arcs among the kept ones can hardly raise."""
        if len(closures) == 0:
            return self.floor
        mean = cost / (self.freedom * len(closures))
        variance = min(mean, np.median(closures) / self._chi_squared(0.5))
        return self._adjusted(variance * self._chi_squared(self.share), closures, dropped)

    def _adjusted(self, gaussian: float, closures: np.ndarray, dropped: np.ndarray) -> float:
        from scipy.special import ndtri

        limit = max(self.margin * gaussian, self.floor)
        low, median, high = np.quantile(closures, [1 - _TAIL_QUANTILE, 0.5, _TAIL_QUANTILE])
        if len(closures) >= _TAIL_CYCLES and low > 0:
            spread = min(high / median, median / low)  # wrong arcs widen only the upper half
            growth = spread ** (ndtri(self.share) / ndtri(1 - _TAIL_QUANTILE))
            longest = median * min(growth, _LONGEST_TAIL / self._chi_squared(0.5))
            values = np.sort(np.r_[closures, dropped, np.inf])
            ends = (values[1:] > _GAP * values[:-1]) & (values[1:] > limit)
            limit = max(limit, min(longest, _GAP * values[np.argmax(ends)]))
        return min(limit, self.ceiling)

    def _chi_squared(self, share: float) -> float:
        """What this share of right arcs exceed, if the information matrices are true."""
        from scipy.special import chdtri

        return chdtri(self.freedom, share)


def _fisher(above: int, below: int, share: float) -> float:
    """The value that Fisher's F with these degrees of freedom exceeds with this probability."""
    from scipy.special import betaincinv

    return below / above * (1 / betaincinv(below / 2, above / 2, share) - 1)
