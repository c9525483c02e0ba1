"""Arithmetic on the circle, in NumPy or JAX. Angles are in radians."""

import numpy as np

from manychains.utils.numerics import Array, Scalar, namespace

TURN = 2 * np.pi


def wrap(angles: Array) -> Array:
    """Into (-pi, pi]. What is there already keeps every digit."""
    xp = namespace(angles)
    turned = np.pi - (np.pi - angles) % TURN
    turned = xp.where(turned <= -np.pi, turned + TURN, turned)  # a remainder may round to a turn
    return xp.where((angles > -np.pi) & (angles <= np.pi), angles, turned)


def about(centre: Array | Scalar, values: Array, circular: np.ndarray | None) -> Array:
    """With each `circular` entry of the last axis turned to lie within half a turn of `centre`."""
    if circular is None or not circular.any():
        return values
    xp = namespace(values, centre)
    turns = xp.round((values - xp.broadcast_to(centre, values.shape)) / TURN)
    return xp.where(np.broadcast_to(circular, values.shape), values - TURN * turns, values)


def mean_direction(angles: Array, axis: int | tuple[int, ...]) -> Array:
    xp = namespace(angles)
    return xp.arctan2(xp.sin(angles).mean(axis=axis), xp.cos(angles).mean(axis=axis))


def unwrapped(values: Array, circular: np.ndarray | None) -> Array:
    """`about` their own mean, which puts the seam where the angles are fewest."""
    if circular is None or not circular.any():
        return values
    return about(mean_direction(values, tuple(range(values.ndim - 1))), values, circular)
