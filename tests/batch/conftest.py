"""Real processes, which share a compilation cache so that restarting is cheap."""

import os
import subprocess
import sys
import threading

import pytest


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def launch(cache):
    """Start Python with these arguments. No process outlives the test, or three minutes."""
    started = []

    def start(*arguments, **variables):
        inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        own = {
            "JAX_PLATFORMS": "cpu",
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=inherited | own | {name: str(value) for name, value in variables.items()},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        (timer := threading.Timer(180, process.kill)).start()
        started.append((process, timer))
        return process

    yield start
    for process, timer in started:
        timer.cancel()
        with process:
            process.kill()
