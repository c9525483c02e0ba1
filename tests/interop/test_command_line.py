"""The command line, called in this process. tests/batch runs it as real ones."""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest

import manychains as mc
from manychains.cli import main
from manychains.interop.model_file import read_model
from manychains.testing import hardware

MODEL = """\
import jax
import manychains as mc
print("loading")
data, init, kernel = 3.0, {"μ": 0.0}, mc.random_walk(2.4)
def logdensity(x, centre):
    return -((x["μ"] - centre) ** 2) / 2
"""


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    """`call(words)` gives the exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "model.py").write_text(MODEL, encoding="utf-8")
    yield lambda words: (main(words.split()), *capsys.readouterr())
    jax.config.update("jax_enable_x64", True)


def test_exit_codes_and_reports_follow_a_run_to_its_end(call):
    run = "run model.py --out out --chains 4 --seed 7 --precision float32"
    code, output, log = call(f"{run} --draws 20")
    assert code == 3 and "NOT converged" in output and "effective sample size" in output
    assert "loading" in log and "sampling: " in log and "\r" not in log

    code, output, _ = call(f"{run} --ess 1e9 --max-seconds 1e-6 --json")
    assert (code, json.loads(output)["stopped_by"]) == (4, "max_seconds")

    code, output, log = call(f"{run} --mcse 0.02 --json")
    report = json.loads(output)
    assert (code, report["status"], report["stopped_by"]) == (0, "converged", "target")
    assert report["parameters"]["μ"]["mean"] == pytest.approx(3, abs=0.09)
    assert "resuming after 1,020 steps" in log
    assert call("summary out --json") == (0, output, "")

    code, output, log = call("run model.py --out out --json")
    assert (code, json.loads(output)["status"]) == (1, "failed")
    assert "key (the seed) is another" in log and "Traceback" not in log


def test_only_a_stored_run_needs_the_storage_extra(call, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    code, output, _ = call("run model.py --chains 4 --precision float32")
    assert code == 0 and "converged" in output
    code, _, log = call("run model.py --out out")
    assert code == 1 and "manychains[storage]" in log and "Traceback" not in log
    assert [path.name for path in tmp_path.iterdir()] == ["model.py"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (b"init = 0", "does not define logdensity"),
        (b"x = 1\ny = 1 / 0", 'model.py", line 2'),
        (b"def f(:", "SyntaxError"),
        (b"raise SystemExit(0)", "error"),
        (b"# caf\xe9", "save it as UTF-8"),
        (b"model = print; init = 0", "a model, which supplies init"),
    ],
)
def test_a_faulty_file_fails_and_writes_nothing(call, tmp_path, source, message):
    (tmp_path / "model.py").write_bytes(source)
    code, output, log = call("run model.py --out out")
    assert (code, output) == (1, "") and message in log
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("words", ["run absent.py --out out", "summary absent"])
def test_a_missing_path_is_named_without_a_traceback(call, words):
    code, _, log = call(words)
    assert code == 1 and "absent" in log and "Traceback" not in log


@pytest.mark.parametrize(
    "flags", ["--chains 0", "--draws 2.5", "--ess nan", "--processes 2", "--seed -1", "--out="]
)
def test_wrong_usage_exits_with_2(call, flags):
    with pytest.raises(SystemExit, match="2"):
        call(f"run model.py --out out {flags}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_saved_on_windows_is_read(call, tmp_path, encoding):
    (tmp_path / "model.py").write_bytes(MODEL.replace("\n", "\r\n").encode(encoding))
    assert read_model(tmp_path / "model.py")["init"] == {"μ": 0.0}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("kernal = 1", "Did you mean kernel?"),
        ("Kernel = 1", "Did you mean kernel?"),
        ("def kepe(x): return x", "Did you mean keep?"),
        ("raise SystemExit(0)", "exited (0)"),
        (
            "import argparse as a; p = a.ArgumentParser(); p.add_argument('n'); p.parse_args()",
            "exit",
        ),
    ],
)
def test_a_slip_in_the_file_is_named(call, tmp_path, line, words):
    (tmp_path / "model.py").write_text(f"init, logdensity = 0.0, abs\n{line}\n", encoding="utf-8")
    code, _, log = call("run model.py")
    assert code == 1 and words in log.splitlines()[-1]


def test_a_file_may_parse_arguments_and_use_names_like_ours(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (path := tmp_path / "model.py").write_text(
        "import argparse\nparser = argparse.ArgumentParser()\n"
        "parser.add_argument('--n', default=3)\n"
        "kernels, date = [parser.parse_args().n], 0\ninit, logdensity = kernels[0], abs\n"
    )
    assert read_model(path) == {"logdensity": abs, "init": 3}


@pytest.mark.slow
def test_the_check_of_a_device_passes_and_catches_products_of_three_digits(call, monkeypatch):
    code, output, _ = call("check --only products --json")
    [row] = json.loads(output)["checks"]
    assert (code, row["passed"], row["repeats"]) == (0, True, True) and row["rate"] > 0

    def coarse(x, data):
        root, x = (jax.lax.reduce_precision(part, 8, 10) for part in (data[0], x))
        return -((root @ x - data[1]) ** 2).sum() / 2

    options, standardised = hardware.CHECKS["products"]()
    spoilt = options | {"logdensity": coarse, "warmup": 100, "kernel": mc.mala()}
    monkeypatch.setitem(hardware.CHECKS, "products", lambda: (spoilt, standardised))
    code, output, _ = call("check --only products")
    assert code == 3 and "FAILED" in output


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--on-device"])
def test_every_check_of_a_device_passes(call, flags, float32):
    code, output, _ = call(f"check {flags}")
    assert code == 0, output


@pytest.mark.slow
def test_under_slurm_a_process_keeps_all_of_its_node_s_gpus(tmp_path):
    """JAX's own detection would hide all but the one numbered SLURM_LOCALID."""
    (tmp_path / "model.py").write_text(
        "import jax\nraise SystemExit('sees ' + jax.config.read('jax_cuda_visible_devices'))"
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    job = {
        "JOB_ID": "7",
        "STEP_NODELIST": "localhost",
        "NTASKS": "1",
        "PROCID": "0",
        "LOCALID": "0",
    }
    job = {f"SLURM_{name}": value for name, value in (job | {"STEP_NUM_NODES": "1"}).items()}
    place = "--coordinator", f"127.0.0.1:{port}", "--processes", "1", "--process-id", "0"
    command = [sys.executable, "-m", "manychains", "run", "model.py", "--out", "run", *place]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | job, capture_output=True, text=True
    )
    assert "sees all" in done.stderr
