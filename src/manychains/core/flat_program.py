"""A traced program as one list of steps, with its `jit` calls opened and its values numbered."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from manychains.core import primitives
from manychains.core.tracing import bind_equation


class Step(NamedTuple):
    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def bind(self, *values: Any) -> list[Any]:
        return bind_equation(self.equation, *values)

    def on_host(self, *values: Any) -> list[Any]:
        """In NumPy where there is a rule, which compiles nothing."""
        if (made := primitives.apply(self.equation, *values)) is None:
            return list(map(np.asarray, self.bind(*values)))
        return [np.asarray(made, getattr(self.equation.outvars[0].aval, "dtype", None))]


class FlatProgram:
    def __init__(self, traced: ClosedJaxpr) -> None:
        self.avals: list[Any] = []  # the shape and dtype of each value
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.inputs = [self._number(x.aval) for x in traced.jaxpr.invars]
        self.outputs = self._open(traced, self.inputs)

    def _number(self, aval: Any, constant: Any = None) -> int:
        if constant is not None:
            self.constants[len(self.avals)] = constant
        self.avals.append(aval)
        return len(self.avals) - 1

    def _open(self, traced: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = traced.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            numbers[variable] = self._number(variable.aval, constant)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [
                self._number(x.aval, x.val) if isinstance(x, Literal) else numbers[x] for x in atoms
            ]

        for equation in jaxpr.eqns:
            if equation.primitive.name == "jit":
                outputs = self._open(equation.params["jaxpr"], read(equation.invars))
            else:
                outputs = [self._number(x.aval) for x in equation.outvars]
                self.steps.append(Step(equation, read(equation.invars), outputs))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)


def without_dead_steps(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Of a program that has no side effects."""
    needed, kept = set(map(id, traced.jaxpr.outvars)), []
    for equation in reversed(traced.jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return traced.replace(jaxpr=traced.jaxpr.replace(eqns=kept[::-1]))
