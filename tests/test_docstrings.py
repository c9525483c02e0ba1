"""Every example in a docstring runs and prints what it says."""

import doctest
import importlib
import pkgutil

import jax
import numpy as np
import pytest

import manychains as mc

NAMES = {"jax": jax, "jnp": jax.numpy, "np": np, "mc": mc}
MODULES = [module.name for module in pkgutil.walk_packages(mc.__path__, "manychains.")]
EXAMPLES = {
    test.name: test
    for name in MODULES
    if not name.endswith("__main__")
    for test in doctest.DocTestFinder().find(importlib.import_module(name), extraglobs=NAMES)
    if test.examples
}


@pytest.mark.manual
@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(EXAMPLES[name]).failed
