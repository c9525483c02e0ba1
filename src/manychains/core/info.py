"""What a step reports, and how the reports of several steps become one.

Flags are combined by `or`, counts are added, other numbers are averaged, and `logdensity` and
`energy` are the latest. NaN stands for a number that a step did not report.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from manychains.utils.pytrees import PyTree

Info: TypeAlias = dict[str, Any]
Tally: TypeAlias = dict[str, tuple[jax.Array, jax.Array]]  # a total and a count for each name
_LATEST = "logdensity", "energy"


def blank(like: Info) -> Info:
    """A report that adds nothing when combined with others."""
    return {
        name: jnp.full(value.shape, jnp.nan if value.dtype.kind == "f" else 0, value.dtype)
        for name, value in like.items()
    }


def empty_tally(like: Info) -> Tally:
    return {name: (jnp.zeros(x.shape, x.dtype),) * 2 for name, x in like.items()}


def add(tally: Tally, info: Info) -> Tally:
    tally = empty_tally(info) | tally
    for name, value in info.items():
        total, count = tally[name]
        value = value.astype(total.dtype)
        if value.dtype.kind != "f":
            tally[name] = total + value, count  # for flags, + is `or`
        elif name in _LATEST:
            tally[name] = _if_reported(value, (value, jnp.ones_like(count)), tally[name])
        else:
            tally[name] = _if_reported(value, (total + value, count + 1), tally[name])
    return tally


def close(tally: Tally) -> Info:
    return {
        name: jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.nan)
        if total.dtype.kind == "f"
        else total
        for name, (total, count) in tally.items()
    }


def combine(infos: Iterable[Info]) -> Info:
    tally: Tally = {}
    for info in infos:
        tally = add(tally, as_info(info))
    return close(tally)


def as_info(info: object) -> Info:
    if not isinstance(info, dict):
        raise TypeError(f"a kernel's step must return (state, a dict of numbers); got {info!r}")
    return {name: jnp.asarray(value) for name, value in info.items()}


def _if_reported(value: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(value), b, a), new, old)


def combine_rows(stacked: Info) -> Info:
    """Combine reports that are stacked along a first axis."""

    def reduce(name: str, rows: jax.Array) -> jax.Array:
        if rows.dtype.kind == "f":
            return rows[-1] if name in _LATEST else jnp.nanmean(rows, axis=0)
        return rows.any(axis=0) if rows.dtype == bool else rows.sum(axis=0, dtype=rows.dtype)

    return {name: reduce(name, rows) for name, rows in stacked.items()}
