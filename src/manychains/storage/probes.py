"""The model's values at a few saved positions, which no release or backend changes.

Other software traces the same functions differently, so it can know them only by their values.
"""

from collections.abc import Callable

import jax
import numpy as np

from manychains.core.arrays import as_arrays
from manychains.core.black_box import boxes_in
from manychains.core.cache import run_compiled
from manychains.core.pytrees import PyTree
from manychains.core.target import Target
from manychains.runtime.driver import Chains
from manychains.storage.folder import Save, in_order

_PROBED = 8  # chains


def evaluate(chains: Chains, positions: list[np.ndarray]) -> dict[str, np.ndarray]:
    """`logdensity/0` and `keep/N`, given the leaves of all chains' positions."""
    model = chains.program.model
    some = jax.tree.unflatten(jax.tree.structure(model.roles), [x[:_PROBED] for x in positions])
    values = run_compiled(_values, some, chains.data, logdensity=model.logdensity, keep=model.keep)
    return {
        f"{name}/{index}": np.asarray(leaf)
        for name, tree in values.items()
        for index, leaf in enumerate(jax.tree.leaves(tree))
    }


def _values(
    positions: PyTree, data: PyTree, *, logdensity: Callable | None, keep: Callable | None
) -> PyTree:
    target = Target.binder(logdensity)(data)

    def at(position: PyTree) -> dict[str, PyTree]:
        kept = None if keep is None else target.call("keep", keep, position)
        height = None if logdensity is None else target.logdensity(position)
        return {"logdensity": height, "keep": as_arrays(kept, "keep(position)")}

    return jax.lax.map(at, positions)


def agree(function: str, saved: dict[str, np.ndarray], fresh: dict[str, np.ndarray]) -> bool:
    """Whether "logdensity" or "keep" has the values that it had, but for rounding."""
    old, new = ({k for k in values if k.startswith(function)} for values in (saved, fresh))
    return old == new and all(_close(function, saved[name], fresh[name]) for name in old)


def black_box_differs(chains: Chains, save: Save) -> bool:
    """No trace shows what one computes. A noisy one differs even from itself, so it is trusted."""
    if not boxes_in(chains.functions):
        return False
    fresh = evaluate(chains, positions := in_order(save.parts["positions"]))
    same = agree("logdensity", save.parts["probes"], fresh)
    return not same and agree("logdensity", evaluate(chains, positions), fresh)


def _close(function: str, old: np.ndarray, new: np.ndarray) -> bool:
    if old.dtype.kind != "f":
        return np.array_equal(old, new)
    eps, size = np.finfo(old.dtype).eps, np.max(np.abs(old), initial=0, where=np.isfinite(old))
    # A log density has no units, and an error in it matters however large its constant term is.
    room = 4 * eps**0.5 + 32 * eps * size if function == "logdensity" else 4 * eps**0.5 * size
    return np.allclose(old, new, rtol=0, atol=room, equal_nan=True)
