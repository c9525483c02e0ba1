"""What follows from which steps are possible: classes, recurrence and periods."""

from typing import Any

import numpy as np

from manychains.markov.checks import check_matrix
from manychains.utils.pytrees import is_traced, pytree, static


@pytree
class Classification:
    """How a chain's states hang together.

    Attributes:
        classes: the sets of states that can reach each other.
        recurrent: for each state, whether the chain is sure to return to it.
        period: for each state; 0 if the chain can never return to it.
    """

    recurrent: np.ndarray
    period: np.ndarray
    classes: tuple[tuple[int, ...], ...] = static()

    @property
    def irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return len(self.classes) == 1

    @property
    def aperiodic(self) -> bool:
        """Whether every recurrent state has period 1."""
        return bool(np.all(self.period[self.recurrent] == 1))


def classify(matrix: Any) -> Classification:
    """Find the classes of states that can reach each other, with their recurrence and period.

    A class is recurrent if no step leaves it. Its period is the greatest common divisor of the
    lengths of its cycles.

    >>> found = classify([[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]])
    >>> found.classes, found.recurrent, found.period
    (((0,), (1, 2)), array([False,  True,  True]), array([1, 2, 2]))
    """
    from scipy.sparse import csgraph, csr_matrix

    if is_traced(matrix):
        raise TypeError("matrix must be concrete to find its classes: call this outside jit")
    possible = check_matrix("matrix", matrix) > 0
    _, labels = csgraph.connected_components(csr_matrix(possible), connection="strong")
    classes = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
    recurrent, period = np.zeros(len(labels), bool), np.zeros(len(labels), int)
    for members in classes:
        inside = csr_matrix(possible[np.ix_(members, members)])
        recurrent[members] = inside.nnz == possible[members].sum()
        # Round any cycle, these shortfalls add up to its length.
        depth = csgraph.shortest_path(inside, unweighted=True, indices=0).astype(int)
        origins, targets = inside.nonzero()
        period[members] = np.gcd.reduce(depth[origins] + 1 - depth[targets])
    return Classification(recurrent, period, tuple(tuple(members.tolist()) for members in classes))
