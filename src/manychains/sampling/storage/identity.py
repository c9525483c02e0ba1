"""What makes two calls the same run, in terms that are the same in every process.

A function is known by the computation that tracing it yields, with the constants that it captures.
Its name, its comments and the file that it is in do not count.
"""

import enum
import hashlib
import importlib.metadata
import numbers
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from manychains.core.arrays import as_arrays
from manychains.core.kernel import Kernel
from manychains.core.pytrees import PyTree, find, leaf_names
from manychains.sampling.devices import Hosts
from manychains.sampling.driver import Chains
from manychains.sampling.stopping import Goal

_FUNCTIONS = {
    "logdensity": "logdensity computes something else (its code, or a value that it captures)",
    "keep": "keep computes something else",
    "step": "the kernel computes something else (its functions, or values that they capture)",
}
_MOST_DIFFERENCES = 6


def describe(
    key: jax.Array, chains: Chains, position: PyTree, init: Any, kernel: Kernel, settings: dict
) -> dict[str, Any]:
    """For the manifest. `init` and `kernel` are as the user gave them."""
    versions = {name: importlib.metadata.version(name) for name in ("manychains", "jax")}
    setup = {"processes": chains.placement.hosts.count, "float64": jax.enable_x64.value}
    return {
        "software": versions | {"backend": jax.default_backend()},
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_kind": str(jax.random.key_impl(key)),
        "settings": settings | setup,
        "inputs": _inputs(init, chains.data, kernel, chains.program.model.constraints),
        "functions": _functions(chains, position),
    }


def check_agreed(described: dict[str, Any], goal: Goal, hosts: Hosts) -> None:
    """Processes that were given different things would pool chains that do not belong together."""
    parts = {name: described[name] for name in ("key", "settings", "inputs", "functions")}
    parts["draws or until"] = goal.first, goal.most, goal.ess, goal.mcse
    marks = hosts.gather(np.array([[int(_digest(part), 16) for part in parts.values()]], np.uint64))
    if unlike := [name for name, row in zip(parts, marks.T, strict=True) if np.any(row != row[0])]:
        raise ValueError(
            f"every process must make the same call, but they differ in: {', '.join(unlike)}. "
            "For a separate run in each process, pass devices=jax.local_devices()"
        )


def _inputs(init: Any, data: PyTree, kernel: Kernel, constraints: PyTree) -> dict[str, Any]:
    """A few words for each named part of these arguments of `sample`."""
    described = (
        {"init": "a function"} if callable(init) else _by_leaf("init", as_arrays(init, "init"))
    )
    described |= _by_leaf("data", data)
    for name, constraint in zip(leaf_names(constraints), jax.tree.leaves(constraints), strict=True):
        text = repr(constraint)
        described[f"constraints for {name}"] = text if len(text) < 60 else _digest(text)
    kernels, seen = find(Kernel, kernel), Counter[str]()
    described["kernel"] = ", ".join(type(inner).__name__ for inner in kernels)
    for inner in kernels:
        seen[kind := type(inner).__name__] += 1
        label = kind if seen[kind] == 1 else f"{kind} number {seen[kind]}"
        for name, value in vars(inner).items():
            if value is not None and not find(Kernel, value):
                described[f"kernel's {name} (in {label})"] = _brief(value)
    return described


def _functions(chains: Chains, position: PyTree) -> dict[str, Any]:
    model = chains.program.model
    position, data = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (position, chains.data)
    )
    traces = {"step": chains.program.trace_step(chains.warmup.kernel, data)}
    if model.logdensity is not None:
        trace = jax.make_jaxpr(lambda position, data: model.target(data).logdensity(position))
        traces["logdensity"] = trace(position, data)
    if model.keep is not None:
        traces["keep"] = jax.make_jaxpr(model.kept)(position, data)
    return {name: _digest(traces[name]) if name in traces else None for name in _FUNCTIONS}


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """How two manifests differ, the plainest causes first."""
    old, new = (manifest["settings"] | manifest["inputs"] for manifest in (stored, given))
    found = [
        f"{name} was {old.get(name, 'not given')} and is now {new.get(name, 'not given')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    if stored["key"] != given["key"]:
        found.insert(0, "key (the seed) is another one")
    # Whatever changes the inputs may change the traces too, so they explain only what is left.
    changed = [name for name in _FUNCTIONS if stored["functions"][name] != given["functions"][name]]
    if changed and not found:
        found.append(_FUNCTIONS[changed[0]])
        if stored["software"] != given["software"]:
            found.append(f"or else it is because the run began with {stored['software']}")
    if not found and stored["contents"] != given["contents"]:
        found.append("the draws have other names, shapes or dtypes")
    extra = len(found) - _MOST_DIFFERENCES
    return found[:_MOST_DIFFERENCES] + ([f"and {extra} more"] if extra > 0 else [])


def _by_leaf(root: str, tree: PyTree) -> dict[str, str]:
    paths = jax.tree.leaves_with_path(tree)
    return {root + jax.tree_util.keystr(path): _brief(leaf) for path, leaf in paths}


def _brief(value: Any) -> str:
    """Arrays are hashed, so that the folder does not give the data away."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return f"{value.dtype}{list(value.shape)} with hash {_digest(value)}"
    if isinstance(value, numbers.Number) or (isinstance(value, str) and value.isidentifier()):
        return str(value)
    return "a function" if callable(value) else f"a value with hash {_digest(value)}"


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(value):
        digest.update(f"{token}\0".encode() if isinstance(token, str) else token)
    return digest.hexdigest()[:16]


def _tokens(value: Any) -> Iterator[Any]:
    """Text and bytes that stand for `value`. An unknown object counts for nothing, since all
    that could be said of it may hold an address or a path."""
    if hasattr(value, "eqns"):
        yield from _jaxpr_tokens(value)
    elif isinstance(value, numbers.Number | str | np.dtype | enum.Enum | None):
        yield str(value)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield array.ravel().view(np.uint8)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(_digest, value))
    elif isinstance(value, dict):
        yield from _tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield "("
        for item in value:
            yield from _tokens(item)
        yield ")"
    elif (leaves := jax.tree.leaves(value)) and leaves[0] is not value:
        yield from _tokens(leaves)


def _jaxpr_tokens(jaxpr: Any) -> Iterator[Any]:
    yield from _tokens(list(getattr(jaxpr, "consts", ())))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    places: dict[Any, int] = {}

    def name(atom: Any) -> str:
        if hasattr(atom, "val"):  # a literal
            return _digest(np.asarray(atom.val))
        shape = getattr(atom.aval, "shape", ""), getattr(atom.aval, "dtype", "")
        return f"{places.setdefault(atom, len(places))}{shape}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        incidental = [key for key in equation.params if key == "name" or "sharding" in key]
        yield from _tokens({k: v for k, v in equation.params.items() if k not in incidental})
    yield from map(name, jaxpr.outvars)
