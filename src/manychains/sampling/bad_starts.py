"""Why a chain cannot start."""

import jax
import numpy as np

from manychains.core.kernel import brief
from manychains.core.target import Target
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, leaf_names


def explain_failure(chain: int, position: PyTree, target: Target, retried: bool) -> str:
    """Why a chain cannot start at `position`, naming the parameter at fault."""
    position = jax.device_put(position)
    names, (leaves, structure) = leaf_names(position), jax.tree.flatten(position)
    shown = [f"{name}={brief(leaf)}" for name, leaf in zip(names, leaves, strict=True)]
    opening = f"chain {chain} cannot start"
    remedy = "Change init" + (" (other random starts failed too)" if retried else "")

    for text, leaf, constraint in zip(
        shown, leaves, jax.tree.leaves(target.constraints), strict=True
    ):
        if not np.all(np.isfinite(leaf)):
            return f"{opening}: {text} is not finite. {remedy}"
        if not constraint.contains(leaf):
            return (
                f"{opening}: {text} is not strictly inside its constraint, {constraint!r}. {remedy}"
            )

    value = target(position)
    if np.isfinite(value):
        slopes = jax.tree.leaves(jax.grad(target, allow_int=True)(position))
        faulty = [
            t
            for t, g in zip(shown, slopes, strict=True)
            if is_floating(g) and not np.isfinite(g).all()
        ]
        if not faulty:
            return (
                f"{opening}: logdensity is finite at {_some(shown)}, but the kernel's state is "
                "not. If a parameter is discrete, declare it with mc.constraints.integers, or "
                "give it a kernel of its own, such as mc.gibbs. Otherwise perhaps every likelihood "
                "estimate was zero or NaN, or no ABC simulation came within the tolerance. "
                f"{remedy}, or check the estimator or simulator"
            )
        return (
            f"{opening}: the gradient of logdensity is NaN or infinite in "
            f"{_some(faulty)}. {remedy}. A jnp.where gives NaN gradients if the branch "
            "not taken is NaN, so guard that branch's input too; or use kernel=mc.slice_sampler()"
        )

    def mends(index: int) -> bool:
        trials = (np.full_like(leaves[index], guess) for guess in (0.5, 1, 0))
        changed = (
            jax.tree.unflatten(structure, [*leaves[:index], x, *leaves[index + 1 :]])
            for x in trials
        )
        return any(np.isfinite(target(trial)) for trial in changed)

    faulty = [text for index, text in enumerate(shown[:200]) if mends(index)]
    kind = "NaN" if np.isnan(value) else "infinite" if value > 0 else "zero (logdensity is -inf)"
    data = zip(leaf_names(target.data, ""), jax.tree.leaves(target.data), strict=True)
    gaps = [f"{name or 'the array'} in data holds NaN" for name, x in data if np.isnan(x).any()]
    hints = f"{remedy}, or declare the parameter's range with constraints="
    if gaps and faulty:
        hints += f". Note that {_some(gaps)}"
    elif gaps:  # no other start would do, so that is the likely cause
        hints = f"{_some(gaps)}: drop or fill those entries. If they are masked: {hints}"
    return f"{opening}: the density is {kind} at {_some(faulty or shown)}. {hints}"


def _some(texts: list[str]) -> str:
    return ", ".join(texts[:5]) + (f" and {len(texts) - 5} more" if len(texts) > 5 else "")
