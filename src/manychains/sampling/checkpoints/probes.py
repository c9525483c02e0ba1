"""The model's values at a few saved positions, which no release or backend changes.

Other software traces the same functions differently, and no trace shows what a callback computes,
so these can be known only by their values.
"""

from collections.abc import Callable

import jax
import numpy as np

from manychains.core.target import Target
from manychains.sampling.sampler import Sampler
from manychains.storage.folder import Save, in_order, under
from manychains.tracing.cache import run_compiled
from manychains.utils.arrays import as_arrays
from manychains.utils.numerics import is_key
from manychains.utils.pytrees import PyTree

_PROBED = 8  # chains
_FUNCTIONS = "keep", "logdensity"


def evaluate(sampler: Sampler, positions: list[np.ndarray]) -> dict[str, np.ndarray]:
    """`logdensity/0` and `keep/N`, given the leaves of all chains' positions."""
    model = sampler.model
    some = jax.tree.unflatten(jax.tree.structure(model.roles), [x[:_PROBED] for x in positions])
    values = run_compiled(_values, some, sampler.data, logdensity=model.logdensity, keep=model.keep)
    return {
        f"{name}/{index}": np.asarray(leaf)
        for name, tree in values.items()
        for index, leaf in enumerate(jax.tree.leaves(tree))
    }


def _values(
    positions: PyTree, data: PyTree, *, logdensity: Callable | None, keep: Callable | None
) -> PyTree:
    target = Target.of(logdensity, data)

    def at(position: PyTree) -> dict[str, PyTree]:
        kept = None if keep is None else target.call("keep", keep, position)
        log_p = None if logdensity is None else target.logdensity(position)
        return {"logdensity": log_p, "keep": as_arrays(kept, "keep(position)")}

    return jax.lax.map(at, positions)


def changed(sampler: Sampler, save: Save) -> list[str]:
    """Which of "logdensity" and "keep" have other values than they had, but for rounding.

    A noisy black box differs even from itself, so it is trusted.
    """
    fresh = evaluate(sampler, positions := in_order(save.parts["positions"]))
    suspects = [name for name in _FUNCTIONS if not _agree(name, save.parts["probes"], fresh)]
    return [name for name in suspects if _agree(name, evaluate(sampler, positions), fresh)]


def _agree(function: str, saved: dict[str, np.ndarray], fresh: dict[str, np.ndarray]) -> bool:
    old, new = ({k for k in values if k.startswith(function)} for values in (saved, fresh))
    return old == new and all(_close(function, saved[name], fresh[name]) for name in old)


def _close(function: str, old: np.ndarray, new: np.ndarray) -> bool:
    if old.dtype.kind != "f":
        return np.array_equal(old, new)
    eps, size = np.finfo(old.dtype).eps, np.max(np.abs(old), initial=0, where=np.isfinite(old))
    # A log density has no units, and an error in it matters however large its constant term is.
    room = 4 * eps**0.5 + 32 * eps * size if function == "logdensity" else 4 * eps**0.5 * size
    return np.allclose(old, new, rtol=0, atol=room, equal_nan=True)


def next_states(sampler: Sampler) -> dict[str, np.ndarray]:
    """`step/N`: the first group's states one step on, for a kernel that no trace shows in full."""
    leaves = jax.tree.leaves(sampler.advanced(1, 1).states[0])
    return {f"step/{index}": np.asarray(x) for index, x in enumerate(leaves) if not is_key(x)}


def kernel_changed(sampler: Sampler, save: Save) -> bool:
    """Given the chains that were restored from `save`, if that holds their `next_states`."""
    if not (saved := under("step", save.parts["probes"])):
        return False
    fresh, again = (under("step", next_states(sampler)) for _ in range(2))

    def same(others: dict[str, np.ndarray]) -> bool:
        return all(_close("step", others[name], fresh[name]) for name in fresh)

    return not same(saved) and same(again)
