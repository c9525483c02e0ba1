"""Install the project as users do, with no extras, and try it outside the checkout.

    python tests/install.py python3.11 python3.13

Each Python gets a clean environment for the wheel, the source package and a git URL. It needs uv.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
UV = shutil.which(
    "uv", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
)
SOURCES = "wheel", "sdist", "git"
EXTRAS = "plots", "arviz", "numpyro", "pymc", "storage"

# This follows the README's example, whose names it uses.
CHECKS = """
import sys
from pathlib import Path

assert Path(mc.__file__).is_relative_to(sys.prefix), mc.__file__
assert Path(mc.__file__).with_name("py.typed").exists()
assert run.converged and abs(run.summary()["mu"]["mean"] - sum(y) / len(y)) < 0.02
for extra, attempt in [
    ("plots", lambda: mc.plots.trace(run)),
    ("arviz", run.to_arviz),
    ("numpyro", lambda: mc.from_numpyro(print)),
    ("pymc", mc.from_pymc),
    ("storage", lambda: mc.load("results")),
    ("storage", lambda: mc.sample(jax.random.key(0), jnp.sin, 0.0, checkpoint="results")),
]:
    try:
        attempt()
    except ImportError as error:
        assert f'pip install "manychains[{extra}]"' in str(error), error
    else:
        raise AssertionError(f"{extra} was not missed")
"""


def call(*command, cwd, code=0):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    options = {"cwd": cwd, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run(list(map(str, command)), timeout=900, **options)
    assert done.returncode == code, f"{command} gave {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout + done.stderr


def snapshot(folder):
    """A repository of the project's files as they are now, less those that git ignores."""
    call("git", "init", "--quiet", "--bare", bare := folder.with_suffix(".git"), cwd=folder.parent)
    git = "git", "--git-dir", bare, "--work-tree", ROOT, "-c", "user.name=test", "-c", "user.email="
    call(*git, "add", "--all", cwd=ROOT)
    call(*git, "commit", "--quiet", "--message", "Snapshot", cwd=ROOT)
    call("git", "clone", "--quiet", bare, folder, cwd=folder.parent)
    return folder


def build(clone):
    """The wheel is built from the source package, and each must hold just what it should."""
    call(UV, "build", "--python", sys.executable, cwd=clone)
    (wheel,), (sdist,) = ((clone / "dist").glob(pattern) for pattern in ("*.whl", "*.tar.gz"))
    tracked = set(call("git", "ls-files", cwd=clone).splitlines())
    with zipfile.ZipFile(wheel) as archive:
        package = {"src/" + name for name in archive.namelist() if ".dist-info/" not in name}
        metadata = archive.read(next(n for n in archive.namelist() if n.endswith("/METADATA")))
    assert package == {name for name in tracked if name.startswith("src/")}
    for line in ["Requires-Python: >=3.11", *(f"Provides-Extra: {extra}" for extra in EXTRAS)]:
        assert line in metadata.decode().splitlines(), line
    with tarfile.open(sdist) as archive:
        packed = {name.partition("/")[2] for name in archive.getnames()} - {"PKG-INFO"}
    assert {name for name in tracked if not name.startswith(".")} <= packed <= tracked
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{clone.as_uri()}"}


def first_example(page):
    return re.search(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)[1]


def use(python, requirement, clone, home):
    call(UV, "venv", "--python", python, "--no-python-downloads", "env", cwd=home)
    python, script = home / "env/bin/python", home / "env/bin/manychains"
    call(UV, "pip", "install", "--python", python, requirement, cwd=home)
    (home / "example.py").write_text(first_example(clone / "README.md") + CHECKS)
    (home / "model.py").write_text(first_example(clone / "docs/command-line.md"))
    assert ": converged" in call(python, "example.py", cwd=home)
    assert ": converged" in call(script, "run", "model.py", cwd=home)
    refusal = call(script, "run", "model.py", "--out", "results", cwd=home, code=1)
    assert "manychains[storage]" in refusal and "Traceback" not in refusal, refusal
    assert not (home / "results").exists()
    return re.search(r"jax==\S+", call(UV, "pip", "freeze", "--python", python, cwd=home))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pythons", nargs="*", default=[sys.executable])
    parser.add_argument("--sources", nargs="+", choices=SOURCES, default=SOURCES)
    options = parser.parse_args()
    if UV is None:
        parser.error('this needs uv: pip install ".[install]"')
    with tempfile.TemporaryDirectory() as scratch:
        requirements = build(clone := snapshot(Path(scratch, "clone")))
        for python in options.pythons:
            for source in options.sources:
                with tempfile.TemporaryDirectory(dir=scratch) as home:
                    jax = use(python, requirements[source], clone, Path(home))
                print(f"{python}, {source}, {jax}: works", flush=True)


if __name__ == "__main__":
    main()
