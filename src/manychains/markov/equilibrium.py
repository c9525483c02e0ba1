"""A finite chain's stationary distribution, how soon it is reached, and how to arrange one."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from manychains.markov.checks import check_masses, check_matrix, check_probabilities
from manychains.markov.evolution import compose
from manychains.markov.structure import classify
from manychains.utils.checks import check_fraction
from manychains.utils.pytrees import is_traced

_MOST_DOUBLINGS = 62


def stationary_distribution(matrix: Any) -> Any:
    """The distribution pi with pi P = pi. If there are several: an error, or NaN under `jit`.

    A concrete matrix is solved without subtraction (Grassmann, Taksar and Heyman 1985), so that
    tiny probabilities keep all their digits.

    >>> stationary_distribution([[0.7, 0.3], [0.1, 0.9]])
    array([0.25, 0.75])
    """
    matrix = check_matrix("matrix", matrix)
    if is_traced(matrix):
        return _solve_balance(matrix)
    found = classify(matrix)
    closed = [members for members in found.classes if found.recurrent[members[0]]]
    if len(closed) > 1:
        raise ValueError(
            f"matrix has {len(closed)} recurrent classes, each with a stationary distribution of "
            "its own. Find them with classify(matrix), and pass the rows and columns of one"
        )
    distribution = np.zeros(len(matrix))
    distribution[found.recurrent] = _eliminate_states(matrix[np.ix_(closed[0], closed[0])])
    return distribution


def is_reversible(matrix: Any, *, distribution: Any = None, tolerance: float = 1e-5) -> Any:
    """Whether detailed balance holds: pi_i P_ij = pi_j P_ji, to a relative `tolerance`.

    pi is `distribution`, by default the stationary one.

    >>> print(is_reversible([[0.7, 0.3], [0.1, 0.9]]), is_reversible(np.eye(3)[[1, 2, 0]]))
    True False
    """
    flow = _flow(matrix, distribution)
    return (abs(flow - flow.T) <= check_fraction("tolerance", tolerance) * flow).all()


def time_reversal(matrix: Any) -> Any:
    """The matrix of the stationary chain run backwards: pi_j P_ji / pi_i.

    >>> time_reversal([[0, 1, 0], [0, 0, 1], [1, 0, 0]])[0]
    array([0., 0., 1.])
    """
    backward = _flow(matrix, None).T
    masses = backward.sum(axis=1, keepdims=True)
    if not is_traced(masses) and not masses.all():
        raise ValueError(
            f"matrix has no reversal: state {masses.argmin()} has no stationary mass. "
            "Pass the rows and columns of the recurrent states"
        )
    return backward / masses


def total_variation(p: Any, q: Any) -> Any:
    """sum |p - q| / 2, between distributions along the last axis.

    >>> print(total_variation([1, 0], [0.25, 0.75]))
    0.75
    """
    p = check_probabilities("p", p)
    return abs(p - check_probabilities("q", q, p.shape[-1])).sum(axis=-1) / 2


def mixing_time(matrix: Any, *, distance: float = 0.25) -> int:
    """The fewest steps that bring every start within `distance` of pi in total variation.

    >>> mixing_time([[0.99, 0.01], [0.01, 0.99]])
    35
    """
    if (distance := check_fraction("distance", distance)).ndim:
        raise ValueError(f"distance must be one number; got an array of shape {distance.shape}")
    if not classify(matrix).aperiodic:
        raise ValueError("matrix is periodic, so never mixes. Average it with the identity matrix")
    powers = [check_matrix("matrix", matrix)]
    target = stationary_distribution(matrix)

    def is_mixed(power: np.ndarray) -> bool:
        return total_variation(power, target).max() <= distance

    unmixed, steps = np.eye(len(target)), 0
    if is_mixed(unmixed):
        return 0
    while not is_mixed(powers[-1]):
        if len(powers) > _MOST_DOUBLINGS:
            raise ValueError(
                f"matrix does not come within {distance} in 2^{_MOST_DOUBLINGS} steps; "
                "try a larger distance"
            )
        powers.append(compose(powers[-1], powers[-1]))
    # The distance never grows, so the last unmixed step can be found bit by bit.
    for bit in reversed(range(len(powers) - 1)):
        if not is_mixed(later := compose(unmixed, powers[bit])):
            unmixed, steps = later, steps + 2**bit
    return steps + 1


def metropolis_hastings_matrix(masses: Any, proposal: Any) -> Any:
    """The exact transition matrix for target `masses`, which need not sum to 1 (Hastings 1970).

    Off the diagonal, P_ij = Q_ij min(1, m_j Q_ji / (m_i Q_ij)) for the `proposal` matrix Q. A move
    to a state of no mass is rejected; any other move from such a state is accepted.

    >>> metropolis_hastings_matrix([1, 4], [[0, 1], [1, 0]])
    array([[0.  , 1.  ],
           [0.25, 0.75]])
    """
    proposal = check_matrix("proposal", proposal)
    masses = check_masses("masses", masses, len(proposal))
    if masses.ndim != 1 or (not is_traced(masses) and not masses.any()):
        raise ValueError(f"masses must be one vector with a positive entry; got {masses}")
    xp: Any = jnp if is_traced((masses, proposal)) else np
    here, there = masses[:, None], masses[None, :]
    accept_all = there * proposal.T >= here * proposal
    moves = xp.where(accept_all, proposal, there * proposal.T / xp.where(accept_all, 1, here))
    moves = xp.where(there > 0, moves, 0)
    # Summing the rejections, unlike subtracting from 1, leaves an exact 0 where there are none.
    return moves + xp.diag((proposal - moves).clip(0).sum(axis=1))


def _flow(matrix: Any, distribution: Any) -> Any:
    """The probability of each step, pi_i P_ij."""
    matrix = check_matrix("matrix", matrix)
    if distribution is None:
        return stationary_distribution(matrix)[:, None] * matrix
    distribution = check_probabilities("distribution", distribution, len(matrix))
    if distribution.ndim != 1:
        raise ValueError(f"distribution must be one vector; got shape {distribution.shape}")
    return distribution[:, None] * matrix


def _eliminate_states(matrix: np.ndarray) -> np.ndarray:
    """Watch an irreducible chain on ever fewer states, then restore them. Overwrites `matrix`."""
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
    masses = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        masses[state] = masses[:state] @ matrix[:state, state]
        masses[: state + 1] /= masses[: state + 1].sum()  # as we go, lest they overflow
    return masses


def _solve_balance(matrix: Any) -> Any:
    """Solve the balance equations, with the sum of 1 in place of the redundant last."""
    states = len(matrix)
    identity = jnp.eye(states, dtype=matrix.dtype)
    moves = matrix * (1 - identity)
    rates = moves - jnp.diag(moves.sum(axis=1))
    solution = jnp.linalg.solve(rates.T.at[-1].set(1), identity[-1])
    reaches = jnp.sign(matrix + identity)
    for _ in range(states.bit_length()):
        reaches = jnp.sign(reaches @ reaches)
    recurrent = reaches.all(axis=0)  # true of no state, if there are several recurrent classes
    return jnp.where(recurrent.any(), jnp.where(recurrent, solution.clip(0), 0), jnp.nan)
