"""What Bambi does around its PyMC model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from manychains.core.described import Arrays


class Intercepts(NamedTuple):
    """Bambi centres its predictors, and afterwards gives each intercept its usual meaning."""

    centred: Sequence[tuple[str, list[str], np.ndarray]] = ()  # with coefficients, and their means

    def moved(self, values: Arrays, sign: int) -> Arrays:
        """To the predictors' origin with the sign -1, and back to their means with 1."""
        values = dict(values)
        for name, terms, means in self.centred:
            shape = jnp.shape(values[name])
            slopes = jnp.concatenate([jnp.reshape(values[term], (-1, *shape)) for term in terms])
            values[name] = values[name] + sign * jnp.tensordot(
                means.astype(slopes.dtype), slopes, 1
            )
        return values


def is_bambi(model: object) -> bool:
    return any(kind.__module__ == "bambi.models" for kind in type(model).__mro__)


def unwrap(model: Any) -> tuple[Any, Intercepts, list[str]]:
    """The PyMC model, its intercepts, and the deterministics that have a value for each row."""
    from bambi.utils import get_aliased_name

    if not model.built:
        model.build()
    centred, responses = [], []
    for name, built in model.backend.distributional_components.items():
        own, design = built.component, built.design_matrix_without_intercept
        responses.append(own.alias or name)
        if design is not None:
            terms = [get_aliased_name(term) for term in own.common_terms.values()]
            centred.append((get_aliased_name(own.intercept_term), terms, design.mean(axis=0)))
    return model.backend.model, Intercepts(centred), responses
