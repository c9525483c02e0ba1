"""Chains as named arrays, and back. The structure comes from chains that have just begun."""

import dataclasses
from typing import Any

import jax
import numpy as np

from manychains.sampling.driver import Chains
from manychains.sampling.storage.folder import Save

PARTS = "states", "warmup", "windows"


def take(chains: Chains, draws: int) -> Save:
    """Every process gets the states of all chains, in no particular grouping."""
    groups = [map(_to_host, jax.tree.leaves(group)) for group in chains.states]
    states = [chains.placement.join(list(shares)) for shares in zip(*groups, strict=True)]
    warmup = jax.tree.leaves(dataclasses.replace(chains.warmup, windows={}))
    progress = {"step": chains.step, "warmup": chains.warmup_steps, "draws": draws}
    parts = {
        "states": {str(index): leaf for index, leaf in enumerate(states)},
        "warmup": {str(index): _to_host(leaf) for index, leaf in enumerate(warmup)},
        "windows": {str(label): window for label, window in chains.warmup.windows.items()},
    }
    return Save(progress | {"seconds": chains.seconds}, parts)


def restore(like: Chains, save: Save) -> Chains:
    placement, progress = like.placement, save.progress
    states = [
        _rebuild(like.states[0], placement.share(save.parts["states"], group))
        for group in placement.groups
    ]
    warmup = _rebuild(dataclasses.replace(like.warmup, windows={}), save.parts["warmup"])
    windows = {int(label): window for label, window in save.parts["windows"].items()}
    seconds = like.seconds
    if not like.step:  # a new sitting, whose setup adds to the stored time
        seconds = progress["seconds"] | {"setup": progress["seconds"]["setup"] + seconds["setup"]}
    return dataclasses.replace(
        like,
        states=[like.program.place(group) for group in states],
        warmup=dataclasses.replace(warmup, windows=windows),
        step=progress["step"],
        warmup_steps=progress["warmup"],
        seconds=seconds,
    )


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _rebuild(like: Any, arrays: dict[str, np.ndarray]) -> Any:
    def convert(old: Any, new: Any) -> Any:
        if new.shape != _to_host(old).shape:
            raise ValueError(unfit)
        if _is_key(old):
            return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old))
        return new.item() if isinstance(old, int) else new

    unfit = "the saved state does not fit this kernel; resume with the release that saved it"
    leaves, structure = jax.tree.flatten(like)
    if len(leaves) != len(arrays):
        raise ValueError(unfit)
    return jax.tree.unflatten(structure, [convert(x, arrays[str(i)]) for i, x in enumerate(leaves)])
