"""The code in the README and the docs runs, and so does every example, at a small size."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from messages import is_in, quotes, templates
from scipy.special import gammaln, logsumexp

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted({*(ROOT / "docs").glob("*.md")} - {ROOT / "docs/index.md"})]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
VERDICT_MODULES = [
    "adaptation/burn_in",
    "adaptation/schedule",
    "diagnostics/checks/faults",
    "diagnostics/checks/parameters",
    "diagnostics/checks/mixing",
    "diagnostics/streaming",
    "diagnostics/verdict",
    "sampling/stopping",
    "storage/adoption",
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def default_precision():
    """Not the `float32` fixture, whose context would override a page's own setting."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")
def test_python_blocks_run(page, default_precision, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "manual"}, {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
        printed[block] = capsys.readouterr().out
    if page.name == "README.md":
        check_shown_output(blocks(page, "text")[0], namespace["run"])
    elif page.name == "problems.md":
        check_cases(page, printed)
    elif page.name == "tutorial.md":
        check_tutorial(page, namespace)


def check_cases(page, printed):
    """Each case prints the messages that its section quotes above it."""
    missed, caseless = [], []
    for section in page.read_text().split("\n### ")[1:]:
        above, _, rest = section.partition("```python\n")
        if not rest:
            caseless.append(section.splitlines()[0])
            continue
        output = printed[rest.partition("```")[0]]
        missed += [(quote, output) for quote in quotes(above) if not is_in(quote, output)]
    assert not missed, "\n".join(f"{quote}\nis not in\n{output}" for quote, output in missed)
    assert caseless == ["A stored run that was interrupted"]  # tests/batch makes those


def check_tutorial(page, names):
    """The story holds, and two of its evidences are those of the conjugate models."""
    _, mended, evidences = blocks(page, "text")
    assert "they disagree about" in names["first"].problems[0]
    check_shown_output(mended.partition("All chains had the same start")[0], names["run"])

    def at_one_rate(counts):
        total = counts.sum()
        integral = gammaln(total + 1) - (total + 1) * np.log(len(counts) + 1 / 2)
        return integral - np.log(2) - gammaln(counts + 1).sum()

    counts, found = names["counts"], names["evidence"]
    splits = [at_one_rate(counts[:n]) + at_one_rate(counts[n:]) for n in range(1, len(counts))]
    exact = {"constant": at_one_rate(counts), "sudden": logsumexp(splits) - np.log(len(splits))}
    rounding = 1e-3  # of the page's digits, and of float32
    for name, value in exact.items():
        assert abs(found[name].value - value) < 4.5 * found[name].standard_error + rounding
    for name, shown, *_ in map(str.split, evidences.splitlines()):
        error = 2**0.5 * found[name].standard_error
        assert abs(found[name].value - float(shown)) < 4.5 * error + rounding


@pytest.mark.parametrize("module", VERDICT_MODULES)
def test_every_message_of_a_verdict_is_on_the_page_of_problems(module):
    quoted = quotes((ROOT / "docs/problems.md").read_text())
    strings = templates(ast.parse((ROOT / f"src/manychains/{module}.py").read_text()))
    sentences = [text for text in strings if re.fullmatch(r"[A-Z…]\S*( \S+){5,}\.", text.strip())]
    assert sentences
    assert not [text for text in sentences if not any(is_in(quote, text) for quote in quoted)]


def test_the_page_of_problems_lists_the_codes_that_there_are():
    source = "".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    made = re.findall(r'(?:Problem|Slip)\(\s*"(\w+)"', source)
    table = (ROOT / "docs/problems.md").read_text().partition("\n## Codes")[2].partition("| ---")[2]
    assert {*re.findall(r"`(\w+)`", table)} - {"jit"} == {*made} - {"fixed_key"}  # which is raised


def check_shown_output(shown, run):
    """The digits depend on the machine, so the means need only agree within their errors."""
    heading, columns, *rows = shown.splitlines()
    assert heading.endswith(": converged") and run.converged
    assert columns.split() == repr(run).splitlines()[1].split()
    assert [row.split()[0] for row in rows] == list(run.summary().names)
    for name, mean, *_ in map(str.split, rows):
        row = run.summary()[name]
        assert abs(row["mean"] - float(mean)) < 4.5 * 2**0.5 * row["mcse_mean"]


def run_shell_blocks(page, folder, commands):
    """With `commands`, a dict from names to shell code, in front of the path."""
    for name, code in commands.items():
        (folder / name).write_text(f"#!/bin/bash\n{code}\n")
        (folder / name).chmod(0o755)
    script = "".join(blocks(ROOT / "docs" / page, "bash"))
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "HOME": str(folder)}
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run(["bash", "-ec", script], timeout=300, **options)
    assert script and done.returncode == 0, done.stderr
    return done.stdout


def test_the_command_line_blocks_run(tmp_path):
    (tmp_path / "model.py").write_text(blocks(ROOT / "docs/command-line.md", "python")[0])
    commands = {"manychains": f'exec "{sys.executable}" -m manychains "$@"'}
    assert '"converged": true' in run_shell_blocks("command-line.md", tmp_path, commands)


def test_the_slurm_script_gives_each_process_its_place(tmp_path):
    commands = {"scontrol": "echo localhost", "manychains": 'echo "$@"'}
    commands["srun"] = 'SLURM_NTASKS=2 SLURM_PROCID=1 exec "$@"'
    printed = run_shell_blocks("batch-runs.md", tmp_path, commands)
    assert "--coordinator localhost:29500 --processes 2 --process-id 1" in printed


def test_the_cache_settings_run(tmp_path):
    assert run_shell_blocks("ecosystem.md", tmp_path, {}) == ""


def test_make_commands_exist():
    """CI itself runs them: a test cannot run `make test`."""
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    targets = [line.split()[1] for line in lines if line.startswith("make ")]
    assert {"example", "test", "docs"} <= set(targets)
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_no_page_has_the_marks_of_a_merge():
    assert not [page.name for page in PAGES if re.search(r"^[<>]{7}", page.read_text(), re.M)]


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)


def test_the_readme_lists_every_page_and_the_gallery_every_example():
    readme, gallery = PAGES[0].read_text(), (ROOT / "docs/gallery.md").read_text()
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]
    for example in EXAMPLES:
        assert f"(../examples/{example.name})" in gallery
        assert f"(pictures/{example.stem}.png)" in gallery


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(example, tmp_path):
    small = ["--small"] if "--small" in example.read_text() else []
    command = [sys.executable, example, *small, "--out", "pictures"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert (tmp_path / "pictures" / f"{example.stem}.png").exists()
