"""What makes two calls the same run, in terms that are the same in every process.

A function is known by the computation that tracing it yields, with the constants that it captures.
Its name, its comments and the file that it is in do not count. Traces and kernels' fields
change with the software, so only `settings` and `inputs` are compared across releases: the words
for those are part of the stored format.
"""

import numbers
from collections import Counter
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from manychains.adaptation.warmup_kernel import pruned
from manychains.core.advance import step_chains
from manychains.core.kernel import Kernel
from manychains.core.random import chain_keys
from manychains.core.starts import PerChain, as_starts
from manychains.runtime.devices import Hosts
from manychains.sampling.sampler import Sampler
from manychains.sampling.stopping import Goal
from manychains.storage.software import software
from manychains.tracing.cache import code_in
from manychains.tracing.fingerprints import digest
from manychains.tracing.jaxprs import equations
from manychains.tracing.traces import full_precision, opened, traced_as_is
from manychains.utils.arrays import as_arrays
from manychains.utils.pytrees import PyTree, find, first_chain, leaf_names

_FUNCTIONS = {
    "logdensity": "logdensity computes something else (its code, or a value that it captures)",
    "keep": "keep computes something else",
    "step": "the kernel computes something else (its functions, or values that they capture)",
}
_MOST_DIFFERENCES = 6


def describe(key: jax.Array, sampler: Sampler) -> dict[str, Any]:
    """For the manifest."""
    setup, placement = sampler.setup, sampler.placement
    settings = {"chains": placement.chains, "warmup": setup.warmup, "thin": setup.thin}
    settings |= {"keep_draws": setup.keep_draws, "processes": placement.hosts.count}
    init, kernel = setup.init, setup.kernel
    return {
        "software": software(),
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_kind": str(jax.random.key_impl(key)),
        "settings": settings | {"float64": jax.enable_x64.value},
        "inputs": _inputs(init, sampler.data, sampler.model.constraints),
        "kernel": _settings(kernel),
        "kernel_has_code": _has_code(kernel),
        "functions": _functions(sampler),
    }


def maker(manifest: dict[str, Any]) -> str:
    """A mark of all that gives a saved state its meaning."""
    return digest([manifest[name] for name in ("software", "kernel", "functions")])


def check_agreed(described: dict[str, Any], goal: Goal, hosts: Hosts) -> None:
    """Processes that were given different things would pool chains that do not belong together."""
    shared = "key", "settings", "inputs", "kernel", "functions", "software"
    parts = {name: described[name] for name in shared}
    parts["draws or until"] = goal.first, goal.most, goal.ess, goal.mcse
    marks = hosts.gather(np.array([[int(digest(part), 16) for part in parts.values()]], np.uint64))
    if unlike := [name for name, row in zip(parts, marks.T, strict=True) if np.any(row != row[0])]:
        raise ValueError(
            f"every process must make the same call, but they differ in: {', '.join(unlike)}. "
            "For a separate run in each process, pass devices=jax.local_devices()"
        )


def _inputs(init: PyTree, data: PyTree, constraints: PyTree) -> dict[str, str]:
    """A few words for each named part of these arguments of `sample`."""
    if isinstance(init, PerChain):
        described = _by_leaf("each chain's init", as_starts(init).starts)
    elif callable(init):
        described = {"init": "a function"}
    else:
        described = _by_leaf("init", as_arrays(init, "init"))
    described |= _by_leaf("data", data)
    for name, constraint in zip(leaf_names(constraints), jax.tree.leaves(constraints), strict=True):
        text = repr(constraint)
        described[f"constraints for {name}"] = text if len(text) < 60 else digest(text)
    return described


def _settings(kernel: Kernel) -> dict[str, str]:
    kernels, seen = find(Kernel, kernel), Counter[str]()
    described = {"kernel": ", ".join(type(inner).__name__ for inner in kernels)}
    for inner in kernels:
        seen[kind := type(inner).__name__] += 1
        label = kind if seen[kind] == 1 else f"{kind} number {seen[kind]}"
        for name, value in vars(inner).items():
            if value is not None and not find(Kernel, value):
                described[f"kernel's {name} (in {label})"] = _brief(value)
    return described


def _has_code(kernel: Kernel) -> bool:
    """Whether it holds a function, such as a conditional, or is of a class of the user's."""
    modules = {type(inner).__module__.partition(".")[0] for inner in find(Kernel, kernel)}
    return modules != {"manychains"} or bool(code_in(kernel).functions)


def _functions(sampler: Sampler) -> dict[str, Any]:
    model = sampler.model
    position, data = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype),
        (first_chain(sampler.setup.positions), sampler.data),
    )
    traces = {"step": opened(_trace_of_step(sampler))}
    if model.logdensity is not None:
        traces["logdensity"], _ = traced_as_is(
            lambda position, data: model.target(data).logdensity(position), position, data
        )
    if model.keep is not None:
        traces["keep"] = traced_as_is(model.kept, position, data)[0]
    return {name: digest(traces[name]) if name in traces else None for name in _FUNCTIONS}


@jax.disable_jit(False)
def _trace_of_step(sampler: Sampler) -> ClosedJaxpr:
    """Stored runs know a kernel of the user's by this trace, so its form must not change."""
    size = sampler.placement.size

    def step(
        kernel: Kernel, states: PyTree, data: PyTree, counters: jax.Array, on: jax.Array
    ) -> PyTree:
        chains = counters[2] + lax.iota(np.uint32, size)
        keys = chain_keys(counters[:2], chains, counters[3] + on)
        with full_precision():
            return step_chains(kernel, keys, states, sampler.model.target(data))

    states = jax.tree.map(lambda x: x.update(shape=(size, *x.shape[1:])), sampler.program.states)
    data = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), sampler.data)
    counters = np.zeros(6, np.uint32), np.uint32(0)
    return jax.jit(step).trace(pruned(sampler.schedule.kernel), states, data, *counters).jaxpr


def calls_back(sampler: Sampler) -> bool:
    """Whether a step runs Python code, whose trace says nothing of what it computes."""
    steps = equations(_trace_of_step(sampler).jaxpr)
    return any("callback" in step.primitive.name for step in steps)


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """How two manifests differ, the plainest causes first."""
    comparable = stored["software"] == given["software"]
    old, new = (
        manifest["settings"] | manifest["inputs"] | (manifest["kernel"] if comparable else {})
        for manifest in (stored, given)
    )
    found = [
        f"{name} was {old.get(name, 'not given')} and is now {new.get(name, 'not given')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    if (stored["key"], stored["key_kind"]) != (given["key"], given["key_kind"]):
        found.insert(0, "key (the seed) is another one")
    # Whatever changes the inputs may change the traces too, so they explain only what is left.
    changed = [name for name in _FUNCTIONS if stored["functions"][name] != given["functions"][name]]
    if changed and comparable and not found:
        found.append(_FUNCTIONS[changed[0]])
    if not found and stored["contents"]["draws"] != given["contents"]["draws"]:
        found.append("the draws have other names, shapes or dtypes")
    if not found and stored["fixed"] != given["fixed"]:
        found.append("the kernel updates other parameters")
    extra = len(found) - _MOST_DIFFERENCES
    return found[:_MOST_DIFFERENCES] + ([f"and {extra} more"] if extra > 0 else [])


def _by_leaf(root: str, tree: PyTree) -> dict[str, str]:
    paths = jax.tree.leaves_with_path(tree)
    return {root + jax.tree_util.keystr(path): _brief(leaf) for path, leaf in paths}


def _brief(value: object) -> str:
    """Arrays are hashed, so that the folder does not give the data away."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return f"{value.dtype}{list(value.shape)} with hash {digest(value)}"
    if isinstance(value, numbers.Number) or (isinstance(value, str) and value.isidentifier()):
        return str(value)
    return "a function" if callable(value) else f"a value with hash {digest(value)}"
