"""A PyMC or Bambi model as the arguments of `sample`."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from manychains.core import constraints
from manychains.core.constraints import Constraint
from manychains.core.described import Arrays
from manychains.interop import bambi
from manychains.interop import pytensor_graphs as graphs
from manychains.interop.pymc_model import Translation, form_of
from manychains.utils.checks import check_choice, require

# A compiled program is known by its functions, so the same model must get the same ones.
_recent: collections.deque[tuple[list[str], Translation]] = collections.deque(maxlen=8)
_NEEDS_VALUES = NotImplementedError, TypeError, IndexError  # as for a size that is in `pm.Data`
_COUNTS = {"poisson", "negative_binomial", "nbinom", "geometric", "binomial", "beta_binomial"}


def from_pymc(model: Any = None, *, deterministics: Sequence[str] | None = None) -> dict[str, Any]:
    """The `logdensity`, `init`, `data`, `keep` and any `constraints` of a PyMC or Bambi model.

    The chains move in PyMC's transformed coordinates, from its initial point, and the draws are in
    the model's own space. Each `pm.Data` is an entry of `data`, so after `pm.set_data` with the
    same shapes, this and `sample` compile nothing. PyTensor turns on JAX's 64 bits. The result is a
    dict, to be passed as `sample(key, **from_pymc(model))`.

    Args:
        model: A `pm.Model` or a `bambi.Model`. By default, that of the `with` block.
        deterministics: The names of those to keep with the draws. By default all are kept, except
            Bambi's for each row, such as `mu`.

    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     heads = pm.Binomial("heads", 18, pm.Uniform("chance"), observed=5)
    >>> run = mc.sample(jax.random.key(0), **mc.from_pymc(model))
    >>> round(run.summary()["chance"]["mean"], 2)
    0.3
    """
    pm = require("pymc", "pymc", "from_pymc")
    intercepts, unwanted = bambi.Intercepts(), list[str]()
    if bambi.is_bambi(model):
        model, intercepts, unwanted = bambi.unwrap(model)
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model or a bambi.Model; got {model!r}")
    if not model.free_RVs:
        raise ValueError("model has no free variable to sample: every one is observed")
    names = [one.name for one in model.deterministics]
    if deterministics is None:
        kept = [name for name in names if name not in unwanted]
    else:
        wanted = [deterministics] if isinstance(deterministics, str) else deterministics
        kept = [check_choice("each name in deterministics", name, names) for name in wanted]

    point = model.initial_point(0)
    init = {rv.name: np.asarray(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
    data = {one.name: one.get_value() for one in model.data_vars if hasattr(one, "get_value")}
    own = _known(model, kept, intercepts) or _translated(model, init, data, kept, intercepts)
    data = {name: data[name] for name in own.traced}
    target = {"logdensity": own.logdensity, "init": init, "data": data, "keep": own.keep}
    return target | ({"constraints": found} if (found := dict(_constraints(model, init))) else {})


def _known(model: Any, kept: list[str], intercepts: bambi.Intercepts) -> Translation | None:
    for names, own in list(_recent):
        alike = (names, len(own.intercepts.centred)) == (kept, len(intercepts.centred))
        if own.model is model and alike and own.form == form_of(model, own.traced):
            return own
    return None


def _translated(
    model: Any, init: Arrays, data: Arrays, kept: list[str], intercepts: bambi.Intercepts
) -> Translation:
    def attempt(data: Arrays) -> Translation:
        own = Translation(model, init, data, kept, intercepts)
        jax.eval_shape(lambda *given: (own.logdensity(*given), own.keep(*given)), init, data)
        _recent.append((kept, own))
        return own

    if data:
        try:
            return attempt(data)
        except _NEEDS_VALUES:
            pass
    try:
        return attempt({})
    except NotImplementedError as error:
        raise TypeError(
            f"model uses an operation that has no JAX form. PyTensor said: {error}. Write it with "
            "pytensor.tensor or pytensor.wrap_jax, or sample mc.black_box(model.compile_logp()) "
            "from model.initial_point()"
        ) from error


def _constraints(model: Any, init: Arrays) -> Iterator[tuple[str, Constraint]]:
    from pymc.logprob.transforms import CircularTransform

    for rv in model.free_RVs:
        if isinstance(model.rvs_to_transforms[rv], CircularTransform):
            yield rv.name, constraints.circular
        elif init[rv.name].dtype.kind != "f":
            yield rv.name, constraints.integers(*_range(rv))


def _range(rv: Any) -> tuple[Any, Any]:
    """One that holds the support, whatever the data. The density is zero in the rest."""
    op = rv.owner.op
    name = getattr(op, "name", "")
    parameters: Any = op.dist_params(rv.owner) if hasattr(op, "dist_params") else None
    if getattr(op, "ndim_supp", 0):
        raise ValueError(
            f"{rv.name} is a free vector of integers with a fixed total, which no change of one "
            "entry keeps. Write it as a series of binomials"
        )

    def known(parameter: Any, otherwise: float) -> Any:
        fixed = all(hasattr(x, "data") for x in graphs.inputs_of([parameter]))
        return np.asarray(parameter.eval(mode="FAST_COMPILE")) if fixed else otherwise

    if name == "bernoulli":
        return 0, 1
    if name == "categorical":
        return 0, (parameters[0].type.shape[-1] or np.inf) - 1
    if name == "discrete_uniform":
        return np.min(known(parameters[0], -np.inf)), np.max(known(parameters[1], np.inf))
    if name == "binomial":
        return 0, np.max(known(parameters[0], np.inf))
    return 0 if name in _COUNTS else -np.inf, np.inf
