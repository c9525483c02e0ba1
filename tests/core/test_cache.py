"""The cache sees every change in what a function captures, and keeps nothing dead alive."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from exact import KEY, compilations, sample_quietly

import manychains as mc
from manychains.tracing.cache import run_compiled
from manychains.tracing.calls import call
from manychains.tracing.fingerprints import digest


def by_the_door(function):
    return float(run_compiled(enter, 0.0, function=function))


def enter(x, *, function):
    return call("f", function, x)


def by_the_whole_trace(function):
    return float(run_compiled(apply, 0.0, function=function))


def apply(x, *, function):
    return function(x)


def in_a_base_class():
    class Base:
        shift = 1.0

    class Model(Base):
        @property
        def twice(self):
            return 2 * self.shift

        def __call__(self, x):
            return x + self.twice / 2

    return Model(), lambda: setattr(Base, "shift", 2.0)


def in_slots():
    @dataclasses.dataclass(slots=True)
    class Model:
        shift: float = 1.0

        def add(self, x):
            return x + self.shift

    model = Model()
    return model.add, lambda: setattr(model, "shift", 2.0)


def in_a_module():
    settings = types.ModuleType("settings")
    settings.shift = 1.0
    return lambda x: x + settings.shift, lambda: setattr(settings, "shift", 2.0)


def in_a_table():
    frame = pd.DataFrame({"shift": [1.0], "name": ["a"]})
    return lambda x: x + frame["shift"].sum(), lambda: frame.update({"shift": [2.0]})


def in_a_jax_array():
    box = [jnp.ones(())]
    return lambda x: x + box[0], lambda: box.insert(0, box.pop() + 1)


def in_a_jitted_helper():
    box = {"shift": 1.0}
    helper = jax.jit(lambda x: x + box["shift"])
    return lambda x: helper(x), lambda: box.update(shift=2.0)


def in_an_inlined_helper():
    box = {"shift": 1.0}
    helper = jax.jit(lambda x: x + box["shift"], inline=True)
    return lambda x: helper(x), lambda: box.update(shift=2.0)


def in_a_helper_that_calls_only_jax():
    box = [1.0]
    helper = jax.jit(lambda x: jnp.logaddexp(x - 1000, box[0]))  # whose inner steps are JAX's alone
    return lambda x: helper(x), lambda: box.insert(0, 2.0)


def in_the_body_of_a_loop():
    box = {"shift": 1.0}

    def body(x, _):
        return x + box["shift"], None

    return lambda x: jax.lax.scan(body, x, length=1)[0], lambda: box.update(shift=2.0)


def in_a_mask():
    values = np.ma.array([1.0, 2.0], mask=[False, True])
    return lambda x: x + values.max(), lambda: values.mask.fill(False)


def in_place():
    values = np.ones(1)
    return lambda x: jnp.sum(x + values), lambda: values.fill(2)


def in_the_code():
    def function(x):
        return x + 1

    return function, lambda: setattr(function, "__code__", (lambda x: x + 2).__code__)


def in_an_iterator():
    stream = [iter(lambda: 1.0, None)]
    return lambda x: x + next(stream[0]), lambda: stream.insert(0, iter(lambda: 2.0, None))


def in_a_root():
    box = [1.0]

    def root(x):
        return jax.lax.custom_root(lambda r: r - box[0], x, lambda *_: x + box[0], lambda _, y: y)

    return root, lambda: box.insert(0, 2.0)


@pytest.mark.parametrize(
    "make",
    [
        *(in_a_base_class, in_slots, in_a_module, in_a_table, in_a_jax_array, in_a_jitted_helper),
        *(in_the_body_of_a_loop, in_a_mask, in_place, in_the_code, in_an_iterator, in_a_root),
        *(in_an_inlined_helper, in_a_helper_that_calls_only_jax),
    ],
)
@pytest.mark.parametrize("value_of", [by_the_door, by_the_whole_trace])
def test_a_change_is_seen_and_nothing_else_compiles(make, value_of):
    (function, change), bystander = make(), jax.jit(lambda x: x + 1)
    bystander(0.0)
    assert value_of(function) == 1
    with compilations() as events:
        assert value_of(function) == 1
    assert not events
    change()
    assert value_of(function) == 2
    with compilations() as events:
        bystander(0.0)
    assert not events


def test_a_change_in_the_rule_for_a_derivative_is_seen():
    box, same = [1.0], jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, dx: (x[0], box[0] * dx[0]))

    def function(x):
        return same(x)

    for box[0] in (1.0, 2.0):
        assert jax.grad(lambda x: run_compiled(enter, x, function=function))(0.0) == box[0]


def test_a_change_in_a_kernel_of_the_users_is_seen():
    box = [1.0]
    shift = jax.jit(lambda x: x + box[0])

    class Shift(mc.Kernel):
        def step(self, key, state, target):
            return self.refresh(state, shift(state.position), target), {}

    def logdensity(x):
        return -x

    def moved():
        options = {"kernel": Shift(), "warmup": 0, "draws": 1}
        run = sample_quietly(KEY, logdensity, mc.per_chain(np.zeros(1)), **options)
        return run.draws.item(), mc.run_chains(KEY, Shift(), logdensity, np.zeros(1), 1)[0].item()

    assert moved() == (1, 1)
    with compilations() as events:
        assert moved() == (1, 1)
    assert not events
    box[0] = 2.0
    assert moved() == (2, 2)


def test_run_chains_sees_a_change_in_a_conditional():
    box = [1.0]
    kernel = mc.gibbs({"a": lambda key, x: box[0]})
    for box[0] in (1.0, 2.0):
        assert mc.run_chains(KEY, kernel, None, {"a": np.zeros(1)}, 1)[0]["a"] == box[0]


WALK = mc.random_walk(1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    [
        lambda f: sample_quietly(KEY, f, 0.0, kernel=WALK, warmup=0, draws=4),
        lambda f: sample_quietly(KEY, f, 0.0, draws=4),
        lambda f: sample_quietly(
            KEY, None, {"x": 0.0}, kernel=mc.gibbs({"x": lambda _, p: f(p["x"]) / 1e9}), draws=4
        ),
        lambda f: mc.run_chains(KEY, WALK, f, np.zeros(2), 2),
        lambda f: mc.integrate(KEY, f, 0, 1, 20),
    ],
)
def test_a_dead_function_frees_its_data(use):
    def make(y):
        return lambda x: -jnp.sum((y - x) ** 2), weakref.ref(y)

    function, data = make(np.linspace(0, 1, 1000))
    use(function)
    del function
    gc.collect(), gc.collect()  # the function, then the program
    assert data() is None


def test_a_run_keeps_its_functions_alive():
    run = sample_quietly(KEY, lambda x: -(x**2), 0.0, kernel=WALK, warmup=0, draws=4)
    gc.collect()
    assert run._internals.sampler.model.logdensity(2.0) == -4


def test_the_words_of_stored_runs_are_fixed():
    assert digest(np.arange(3, dtype=np.float32)) == "5ae89fd6d90d87a0"
