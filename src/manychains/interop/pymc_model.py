"""A PyMC model whose shapes are fixed, as functions of its parameters and its data."""

import functools
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.described import Arrays, Described, Labels, improper
from manychains.interop import pytensor_graphs as graphs
from manychains.interop.bambi import Intercepts
from manychains.interop.pytensor_graphs import inputs_of
from manychains.tracing.fingerprints import checksum

_IMPROPER = {"flat", "half_flat", "icar", "car"}  # or missing their constants


class Translation(Described):
    """The `pm.Data` that are named in `traced` are arguments. All else is as it is now."""

    def __init__(
        self,
        model: Any,
        start: Arrays,
        traced: Collection[str],
        deterministics: Sequence[str],
        intercepts: Intercepts,
    ) -> None:
        import pytensor.tensor as pt

        self.model, self.traced, self.intercepts = model, sorted(traced), intercepts
        self.form, self._free = form_of(model, traced), {rv.name: rv for rv in model.free_RVs}
        self._labels = Labels(
            dict(model.named_vars_to_dims),
            {name: own for name, own in model.coords.items() if own is not None},
        )
        self._observed, self._potentials = list(model.observed_RVs), list(model.potentials)
        self._constants = {
            x.name: np.array(x.get_value() if hasattr(x, "get_value") else x.data)
            for x in model.data_vars
            if x not in model.rvs_to_values.values()
        }
        self._coordinates = {
            model.rvs_to_values[rv]: graphs.placeholder(model.rvs_to_values[rv], start[name].shape)
            for name, rv in self._free.items()
        }
        self._shared = {x: pt.constant(x.get_value(), dtype=x.dtype) for x in _shared_in(model)}
        for data in map(model.__getitem__, self.traced):
            self._shared[data] = graphs.placeholder(data, data.get_value(borrow=True).shape)

        self._converted: dict[Hashable, Callable] = {}
        self._kept = [*self._free, *deterministics]
        kept = model.replace_rvs_by_values([model[name] for name in self._kept])
        self._logdensity, self._keep = (
            self._of_position(outputs) for outputs in ([model.logp()], kept)
        )

    @property
    def parameters(self) -> Sequence[str]:
        return list(self._free)

    @property
    def data_names(self) -> Mapping[str, str]:
        return {name: name for name in self.traced}

    @property
    def added_terms(self) -> Sequence[str]:
        return [f"the Potential {one.name!r}" for one in self._potentials]

    @property
    def terms_left_out(self) -> Sequence[str]:
        return self.added_terms

    def log_prior_mass(self) -> float:
        transforms = self.model.rvs_to_transforms
        return sum(log_mass(rv, transforms[rv]) for rv in self._free.values())

    def constants(self, data: Arrays) -> Arrays:
        return {name: data.get(name, value) for name, value in self._constants.items()}

    def logdensity(self, position: Arrays, data: Arrays) -> jax.Array:
        return self._logdensity(position, data)[0]

    def keep(self, position: Arrays, data: Arrays) -> Arrays:
        values = dict(zip(self._kept, self._keep(position, data), strict=True))
        return self.intercepts.moved(values, -1)

    def unconstrain(self, values: Arrays, data: Arrays) -> Arrays:
        return dict(zip(self._free, self._of_values(self._forwards, values, data), strict=True))

    def log_likelihood(self, values: Arrays, data: Arrays) -> Arrays:
        """Not by way of the position, which a value that has underflowed to 0 does not have."""
        terms = self._of_values(self._terms, values, data)
        return {rv.name: term for rv, term in zip(self._observed, terms, strict=True)}

    def simulator(self, data: Arrays) -> Callable[[jax.Array, Arrays], Arrays]:
        """In PyTensor's own NumPy, since many distributions have no sampler in JAX."""
        import pytensor.tensor as pt
        from pymc import pytensorf

        @functools.cache
        def compiled(shapes: tuple) -> tuple[Callable, list]:
            own = self._placeholders({name: np.empty(shape) for name, shape in shapes})
            known = self._shared | {
                self.model[k]: pt.constant(np.array(data[k])) for k in self.traced
            }
            draws = graphs.replaced(graphs.replaced(self._observed, own), known)
            draws = pytensorf.replace_rng_nodes(draws)
            options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
            function = pytensorf.compile(
                [*own.values()], draws, allow_input_downcast=True, **options
            )
            return function, pytensorf.find_rng_nodes(draws)

        def simulate(key: jax.Array, rows: Arrays) -> Arrays:
            rows = jax.device_get(jax.vmap(lambda one: self.intercepts.moved(one, 1))(rows))
            function, generators = compiled(tuple((k, rows[k].shape[1:]) for k in self._free))
            pytensorf.reseed_rngs(generators, np.asarray(jax.random.key_data(key)).tolist())
            each = [
                function(*one) for one in zip(*(rows[name] for name in self._free), strict=True)
            ]
            columns = zip(self._observed, zip(*each, strict=True), strict=True)
            return {rv.name: np.stack(column) for rv, column in columns}

        return simulate

    def observed(self, values: Arrays, data: Arrays) -> tuple[Arrays, Labels]:
        outputs = [self.model.rvs_to_values[rv] for rv in self._observed]
        found = jax.device_get(self._function([], outputs)({}, data))
        return {rv.name: x for rv, x in zip(self._observed, found, strict=True)}, self._labels

    def _forwards(self, own: dict[Any, Any]) -> list[Any]:
        transforms = self.model.rvs_to_transforms
        return [
            transforms[rv].forward(value, *rv.owner.inputs) if transforms[rv] else value
            for rv, value in own.items()
        ]

    def _terms(self, _: dict[Any, Any]) -> list[Any]:
        from pymc import logp

        return [logp(rv, self.model.rvs_to_values[rv], warn_rvs=False) for rv in self._observed]

    def _of_values(self, outputs: Callable, values: Arrays, data: Arrays) -> list[jax.Array]:
        """What `outputs` makes of the free variables, at one draw in the model's own space."""
        values = self.intercepts.moved(values, 1)
        key = outputs.__name__, *(np.shape(values[name]) for name in self._free)
        if key not in self._converted:
            own = self._placeholders(values)
            known = own | {rv: self.model.rvs_to_values[rv] for rv in self._observed}
            graph = graphs.replaced(outputs(own), known)
            self._converted[key] = self._function(list(own.values()), graph)
        return self._converted[key](values, data)

    def _placeholders(self, values: Arrays) -> dict[Any, Any]:
        return {rv: graphs.placeholder(rv, values[name].shape) for name, rv in self._free.items()}

    def _of_position(self, outputs: Sequence[Any]) -> Callable:
        inputs = list(self._coordinates.values())
        return self._function(inputs, graphs.replaced(outputs, self._coordinates))

    def _function(self, inputs: list[Any], outputs: Sequence[Any]) -> Callable:
        """Of (a dict with an entry for each free variable, the data)."""
        from pytensor.tensor.random.type import RandomType

        outputs = graphs.replaced(outputs, self._shared)
        if any(isinstance(x.type, RandomType) for x in graphs.inputs_of(outputs)):
            raise ValueError(
                "model's density or a deterministic is random, as it is with pm.Minibatch or "
                "pm.Simulator. Give it all the data; for a simulator, see mc.abc"
            )
        named = [*zip(self._free, inputs, strict=False)]
        inputs = inputs + [self._shared[self.model[name]] for name in self.traced]
        function = graphs.to_jax(inputs, outputs, self.model.check_bounds)

        def call(position: Arrays, data: Arrays) -> list[jax.Array]:
            data = self.checked(data)
            given = [position[name] for name, _ in named] + [data[name] for name in self.traced]
            for array, own in zip(given, inputs, strict=True):
                if np.shape(array) != own.type.shape:
                    raise ValueError(
                        f"{own.name} has the shape {np.shape(array)}, but had {own.type.shape} in "
                        "the model. Call pm.set_data, and then from_pymc again"
                    )
            dtypes = (jax.dtypes.canonicalize_dtype(own.dtype) for own in inputs)
            return function(*map(jnp.asarray, given, dtypes))

        return call


def form_of(model: Any, traced: Collection[str]) -> Hashable:
    """All that a `Translation` takes from its model."""
    values = {x: np.asarray(x.get_value(borrow=True)) for x in _shared_in(model)}
    return (
        tuple(model.named_vars.values()),
        tuple(map(id, model.rvs_to_transforms.values())),
        tuple(model.coords.items()),
        model.check_bounds,
        tuple(value.shape if x.name in traced else checksum(value) for x, value in values.items()),
    )


def _shared_in(model: Any) -> list[Any]:
    from pytensor.tensor.sharedvar import TensorSharedVariable

    roots = [*model.named_vars.values(), *model.rvs_to_values.values()]
    return [x for x in graphs.inputs_of(roots) if isinstance(x, TensorSharedVariable)]


def log_mass(rv: Any, transform: Any) -> float:
    """Of one free variable, over the values that its `transform` can reach."""
    from pymc.distributions import transforms

    op = rv.owner.op
    if getattr(op, "name", "") in _IMPROPER:
        raise improper(rv.name)
    usual = transforms._default_transform(op, rv)
    steps = list(getattr(transform, "transform_list", [transform] * (transform is not None)))
    if steps and type(steps[0]) is type(usual) and _is_as_usual(steps[0], usual):
        steps.pop(0)
    if not steps:
        return 0.0
    ordering = len(steps) == 1 and isinstance(steps[0], transforms.Ordered)
    if ordering and not getattr(steps[0], "positive", False) and _is_exchangeable(rv):
        *rows, count = rv.shape.eval(mode="FAST_COMPILE").tolist()
        return -math.prod(rows) * math.lgamma(count + 1)  # each order is as likely as any other
    raise ValueError(
        f"the transform of {rv.name} keeps it to a part of its prior whose mass is not known, so "
        "the evidence would be out by that factor. Use pm.Truncated in place of a bound; and for "
        "an ordered vector, give every entry the same prior, or add up positive increments"
    )


def _is_as_usual(step: Any, usual: Any) -> bool:
    """An interval's bounds come from a function, which is the user's own if the interval is."""
    functions = [getattr(getattr(x, "args_fn", None), "__code__", None) for x in (step, usual)]
    return functions[0] is functions[1]


def _is_exchangeable(rv: Any) -> bool:
    """Whether the entries along the last axis are independent, with the same parameters."""

    def is_shared(parameter: Any) -> bool:
        if not parameter.ndim or parameter.type.shape[-1] == 1:
            return True
        fixed = all(hasattr(x, "data") for x in inputs_of([parameter]))
        return fixed and not np.ptp(parameter.eval(mode="FAST_COMPILE"), axis=-1).any()

    op = rv.owner.op
    plain = hasattr(op, "dist_params") and getattr(op, "ndim_supp", 1) == 0
    return plain and all(map(is_shared, op.dist_params(rv.owner)))
