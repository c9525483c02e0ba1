"""Chains as named arrays, and back. The structure comes from chains that have just begun."""

import dataclasses

import jax
import numpy as np

from manychains.adaptation.adaptive import lasting_shapes
from manychains.adaptation.schedule import Warmup
from manychains.core import scan
from manychains.core.kernel import Kernel, S
from manychains.core.numerics import Array
from manychains.core.pytrees import PyTree
from manychains.core.random import chain_keys
from manychains.core.tracing import is_key
from manychains.kernels.vector import usable
from manychains.runtime.driver import Chains
from manychains.runtime.positions import positions_of
from manychains.storage import probes
from manychains.storage.folder import Save, in_order

PARTS = "positions", "probes", "states", "warmup", "windows"


def take(chains: Chains, draws: int) -> Save:
    """Every process gets the states of all chains, in no particular grouping."""
    positions = jax.tree.leaves(positions_of(chains))
    warmup = jax.tree.leaves(dataclasses.replace(chains.warmup, windows={}))
    progress = {"step": chains.step, "warmup": warmup_steps(chains, draws), "draws": draws}
    parts = {
        "positions": _numbered(positions),
        "probes": probes.evaluate(chains, positions),
        "states": _numbered(_joined(chains, chains.states)),
        "warmup": _numbered([_to_host(leaf) for leaf in warmup]),
        "windows": {str(label): np.asarray(x) for label, x in chains.warmup.windows.items()},
    }
    return Save(progress | {"seconds": chains.seconds}, parts)


def warmup_steps(chains: Chains, draws: int) -> int:
    """Of every warm-up that a run with so many draws has had."""
    return chains.step - draws * chains.thin


def restore(like: Chains, save: Save) -> Chains:
    """The chains exactly as they were, for the software that saved them."""
    placement = like.placement
    states = [placement.share(in_order(save.parts["states"]), group) for group in placement.groups]
    forgetful = dataclasses.replace(like.warmup, windows={})
    warmup = _rebuild(forgetful, in_order(save.parts["warmup"]))
    windows = {int(label): window for label, window in save.parts["windows"].items()}
    return _at(like, save, states, dataclasses.replace(warmup, windows=windows))


def restart(like: Chains, save: Save) -> Chains:
    """New states at the saved positions, with the warm-up of `like` still to come."""
    model, placement = like.program.model, like.placement
    positions = jax.tree.unflatten(
        jax.tree.structure(model.roles), in_order(save.parts["positions"])
    )
    # A state may keep the key that it starts with, so this is not the run's first one.
    seed = np.random.SeedSequence([*like.seed.tolist(), save.progress["step"]]).generate_state(2)

    @jax.jit
    def begin(kernel: Kernel[S], seed: Array, data: PyTree, numbers: Array, positions: PyTree) -> S:
        keys = chain_keys(seed, numbers, scan.START)
        return scan.init_chains(kernel, keys, positions, model.target(data))

    states, numbers = [], np.arange(placement.chains, dtype=np.uint32)
    for group in placement.groups:
        own = placement.share((numbers, positions), group)
        begun = begin(like.warmup.kernel, seed, like.data, *own)
        if not usable(begun, placement.width).all():
            raise ValueError(
                "the kernel cannot start from the saved positions. mc.load opens the stored run; "
                "for more draws, begin another in a new folder"
            )
        states.append([_to_host(leaf) for leaf in jax.tree.leaves(begun)])
    return _at(like, save, states, like.warmup)


def _at(like: Chains, save: Save, states: list[list[np.ndarray]], warmup: Warmup) -> Chains:
    seconds, saved = like.seconds, save.progress["seconds"]
    if not like.step:  # a new sitting, whose setup adds to the stored time
        seconds = saved | {"setup": saved.get("setup", 0.0) + seconds["setup"]}
    return dataclasses.replace(
        like,
        states=[like.program.place(_rebuild(like.states[0], leaves)) for leaves in states],
        warmup=warmup,
        step=save.progress["step"],
        seconds=seconds,
    )


def _joined(chains: Chains, groups: list[PyTree]) -> list[np.ndarray]:
    leaves = [map(_to_host, jax.tree.leaves(group)) for group in groups]
    return [chains.placement.join(list(shares)) for shares in zip(*leaves, strict=True)]


def _numbered(leaves: list[np.ndarray]) -> dict[str, np.ndarray]:
    return {str(index): leaf for index, leaf in enumerate(leaves)}


def _to_host(leaf: jax.Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _rebuild(like: PyTree, arrays: list[np.ndarray]) -> PyTree:
    def convert(old: PyTree, new: PyTree) -> PyTree:
        if is_key(old):
            return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old))
        return new.item() if isinstance(old, int) else new

    leaves, structure = jax.tree.flatten(like)
    if len(leaves) == len(arrays):
        shapes = [jax.tree.unflatten(structure, rows) for rows in (map(_to_host, leaves), arrays)]
        if lasting_shapes(shapes[0]) == lasting_shapes(shapes[1]):
            return jax.tree.unflatten(structure, map(convert, leaves, arrays))
    raise ValueError(
        "the saved state does not fit this kernel. mc.load opens the stored run; for more "
        "draws, use the kernel that saved it or a new folder"
    )
