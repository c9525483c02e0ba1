"""The hard posteriors: the default sampler on five seeds, and beside its peers.

Ours runs in this process, from the NumPyro model; its first call compiles and is not raced. A run
is good if it is `converged` with a least bulk and tail ESS of 1,000, and wrong if it is `converged`
but disagrees with the reference. Only a good one has a rate. Gradients are those of sampling.

A peer runs between our calls, in a fresh process, and is compiled off the clock. It makes its whole
warm-up, samples for at most `--allowance` seconds, and is charged the share of its warm-up that its
draws are of 20,000. Its ESS counts even if its draws are wrong, and is marked.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import accuracy
import hard_posteriors
import jax
import numpy as np
import race
import samplers
from race import OURS, rate, select

import manychains as mc

OUR_SEEDS, ENOUGH, MOST_FOR_DENSE = 5, 1000, 1000


def judged(name, draws):
    own = hard_posteriors.measure(name, draws)
    ess = float(np.nan_to_num(accuracy.least_ess(own)))
    return ess, accuracy.unmixed(own), hard_posteriors.disagreement(name, own)


def run_ours(name, target, seed, cap):
    limit = {"draws": samplers.DRAWS // samplers.CHAINS, "until": {"max_seconds": cap}}
    began = time.perf_counter()
    run = mc.sample(jax.random.key(seed), **target, **limit, progress=False)
    record = {"seconds": time.perf_counter() - began, "call": "warm" if seed else "cold"}
    if run.stopped_by == "max_seconds":
        return record | {"fault": "time-out"}
    ess, _, wrong = judged(name, run.draws)
    fault = "not converged" if not run.converged else wrong or ("low ESS" if ess < ENOUGH else "")
    counts = {name: int(run.stats[name].sum()) for name in ("gradients", "divergent")}
    record |= {"ess": ess, "fault": fault, "wrong": run.converged and bool(wrong)}
    return record | counts | {"diagnosis": run.seconds["diagnosis"]}


def work(name, sampler, seed, database, folder, cap, allowance):
    """In a process of its own: a peer's run, saved for the parent to judge."""
    run = samplers.RATIONED[sampler](name, hard_posteriors.load(name, database))
    draws, figures = run(2 * seed + 1, cap, allowance)
    if figures["seconds"] < 1:  # so short that the overheads of a first call might show
        draws, figures = run(2 * seed + 1, cap, allowance)
    figures["draws"] = int(np.prod(next(iter(draws.values())).shape[:2]))
    race.save(folder, "warm", draws, figures)


def run_peer(name, sampler, seed, options):
    shapes = hard_posteriors.load(name, options.posteriordb).shapes.values()
    if sampler == "numpyro-dense" and sum(map(np.prod, shapes)) > MOST_FOR_DENSE:
        return {"fault": f"not run above {MOST_FOR_DENSE:,} dimensions"}
    with tempfile.TemporaryDirectory() as folder:
        job = [name, sampler, seed, str(options.posteriordb), folder]
        job = json.dumps([*job, options.warmup_cap, options.allowance])
        done = subprocess.run([sys.executable, __file__, "--job", job], capture_output=True)
        if done.returncode in race.STOPPED:
            return {"fault": race.STOPPED[done.returncode]}
        if done.returncode:
            raise RuntimeError(f"{sampler} failed on {name}:\n{done.stderr.decode()}")
        with np.load(Path(folder, "warm.npz")) as draws:
            ess, *marks = judged(name, dict(draws))
        figures = json.loads(Path(folder, "warm.json").read_text())
    return figures | {"ess": ess, "fault": "", "mark": ", ".join(filter(None, marks))}


def report_seeds(records, names):
    print("| Posterior | Good | Wrong | Gradients/ESS, best | Median | Worst | Worst/best | Divergences | Seconds |")  # fmt: skip # noqa: E501
    print("| --- " * 9 + "|")
    for name in names:
        own = select(records, posterior=name, sampler=OURS)
        done = [r for r in own if r.get("ess")]
        costs = [r["gradients"] / r["ess"] for r in done] or [np.nan]
        cells = [name, f"{len(select(own, fault=''))}/{len(own)}", len(select(own, wrong=True))]
        cells += [f"{cost:,.1f}" for cost in (min(costs), np.median(costs), max(costs))]
        cells += [f"{max(costs) / min(costs):.1f}", ", ".join(str(r["divergent"]) for r in done)]
        print(
            "|", *(f"{cell} |" for cell in cells), f"{np.median([r['seconds'] for r in own]):.1f} |"
        )
    print()


def report_race(records, names):
    print("| Posterior | Our ESS/s | Best peer | Its ESS/s | Warm | With diagnosis |")
    print("| --- " * 6 + "|")
    medians = {}
    for name in names:
        own = select(records, posterior=name, sampler=OURS, call="warm")
        cells = [name, f"{np.median([rate(r) for r in own]):,.1f}"]
        (warm, best), (whole, _) = (race.ratios(records, name, "warm", w) for w in (False, True))
        if best := select(best or [], fault=""):
            cells.append(best[0]["sampler"] + "†" * any(r["mark"] for r in best))
            cells.append(f"{np.median([rate(r) for r in best]):,.1f}")
            cells += [f"{np.median(x):.1f}x ({min(x):.1f}-{max(x):.1f})" for x in (warm, whole)]
            medians[name] = np.median(warm), np.median(whole)
        print("|", *(f"{cell} |" for cell in cells + ["none in time", "", "", ""] * (not best)))
    if solved := [pair for pair in medians.values() if pair[0] > 0]:
        warm, whole = np.exp(np.mean(np.log(solved), axis=0))
        print(f"| Geometric mean of the {len(solved)} above 0 | | | | {warm:.1f}x | {whole:.1f}x |")
    print("\n† A run missed R-hat 1.01 or the reference, and its ESS counts all the same.\n")
    race.list_wrong(records, names)


def main():
    parser = race.common_options(__doc__, list(hard_posteriors.HARD), list(samplers.RATIONED))
    parser.add_argument("--cap", type=int, default=300, help="seconds allowed for one call of ours")
    parser.add_argument("--warmup-cap", type=int, default=90, help="and for a peer's warm-up")
    parser.add_argument("--allowance", type=float, default=8, help="and for its sampling")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.job:
        return work(*json.loads(options.job))
    if not options.posteriordb.is_dir():
        parser.error("give --posteriordb a clone of posteriordb")

    records = race.begin(options, parser)
    for name in options.posteriors:
        model, args = hard_posteriors.model_and_args(name, options.posteriordb)
        target = mc.from_numpyro(model, *args)
        for seed in range(OUR_SEEDS):
            rivals = race.contenders(records, name, options.margin) if seed else samplers.RATIONED
            rivals = [p for p in rivals if p in (options.peers or rivals) and seed < options.seeds]
            for sampler in [OURS, *rivals]:
                record = {"posterior": name, "sampler": sampler, "seed": seed}
                if select(records, **record):
                    continue
                if sampler == OURS:
                    records.append(record | run_ours(name, target, seed, options.cap))
                else:
                    records.append(
                        record | {"call": "warm"} | run_peer(name, sampler, seed, options)
                    )
                race.keep(records, options)
    report_seeds(records, options.posteriors)
    report_race(records, options.posteriors)


if __name__ == "__main__":
    main()
