"""Effective draws a second: the default sampler beside its peers. See docs/benchmarks.md.

Each (posterior, sampler, seed) is a fresh process that makes a cold call and then a warm one.
The first seed runs every peer. Later seeds rerun only the contenders: the best peer, warm and
cold, and any within a factor of `--margin` of either.

The hard set has only warm figures. There a peer makes its whole warm-up, samples for at most
`--allowance` seconds, and is charged the share of its warm-up that its draws are of 20,000. Its ESS
counts even if its draws are wrong, and is marked. A wrong run of ours counts 0, as everywhere.
"""

import argparse
import functools
import importlib.metadata
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import accuracy
import hard_posteriors
import jax
import more_posteriors
import numpy as np
import posteriors
import samplers

jax.config.update("jax_enable_x64", True)

OURS, COLD_ESS = "manychains", 10_000
PEERS = [name for name in samplers.SAMPLERS if name != OURS]
OTHERS = more_posteriors.LARGE | more_posteriors.UNSEEN
SETS = {
    "eight": posteriors.CATALOGUE,
    "large": more_posteriors.LARGE,
    "unseen": more_posteriors.UNSEEN,
    "hard": hard_posteriors.HARD,
}
HARD, MOST_FOR_DENSE = SETS["hard"], 1000


def load(name, database):
    if name in OTHERS:
        return OTHERS[name]()
    return (hard_posteriors if name in HARD else posteriors).load(name, database)


def save(folder, call, draws, figures):
    np.savez(Path(folder) / call, **draws)
    (Path(folder) / f"{call}.json").write_text(json.dumps(figures))


def work_hard(name, sampler, seed, database, cap, folder, warmup_cap, allowance):
    """As `work`, for the warm call alone."""
    warnings.simplefilter("ignore")
    posterior = load(name, database)
    if sampler == OURS:
        run = samplers.manychains(name, posterior, profile=False)
        for own_seed in (2 * seed, 2 * seed + 1):  # what it compiles depends on how warm-up goes
            collect, seconds = timed(run, own_seed, cap)
        draws, figures = collect()
        figures["seconds"] = seconds
    else:
        run = samplers.RATIONED[sampler](name, posterior)
        draws, figures = run(2 * seed + 1, warmup_cap, allowance)
        if figures["seconds"] < 1:  # so short that the overheads of a first call might show
            draws, figures = run(2 * seed + 1, warmup_cap, allowance)
    figures["draws"] = int(np.prod(next(iter(draws.values())).shape[:2]))
    save(folder, "warm", draws, figures)


def timed(run, seed, cap):
    signal.alarm(cap)  # whose default action ends the process, even inside compiled code
    began = time.perf_counter()
    collect = run(seed)
    seconds = time.perf_counter() - began
    signal.alarm(0)
    return collect, seconds


def work(name, sampler, seed, database, cap, folder):
    """In a process of its own: time two calls, and save their draws for the parent to judge."""
    warnings.simplefilter("ignore")
    run = samplers.SAMPLERS[sampler](name, load(name, database))
    jax.block_until_ready(jax.numpy.zeros(1) + 1)  # starting JAX is no sampler's work
    for call, own_seed in {"cold": 2 * seed, "warm": 2 * seed + 1}.items():
        collect, seconds = timed(run, own_seed, cap)
        draws, extras = collect()
        save(folder, call, draws, {"seconds": seconds, **extras})


def judge(name, sampler, draws, database):
    """A run with a "fault" counts 0. One with a "mark" is wrong too, but counts."""
    if name not in HARD:
        own = accuracy.measure(draws)
        fault = accuracy.fault(own, reference_for(name, database))
        return {"ess": accuracy.least_ess(own), "fault": fault}
    own = hard_posteriors.measure(name, draws)
    found = accuracy.unmixed(own), hard_posteriors.disagreement(name, own)
    verdict = {"fault" if sampler == OURS else "mark": ", ".join(filter(None, found))}
    return {"ess": float(np.nan_to_num(accuracy.least_ess(own))), "fault": ""} | verdict


@functools.cache
def reference_for(name, database):
    return accuracy.reference_for(load(name, database))


def race(name, sampler, seed, options):
    """The records of a cold and a warm call, or on the hard set of a warm one."""
    if name in HARD and sampler == "numpyro-dense":
        shapes = load(name, options.posteriordb).shapes.values()
        if sum(map(np.prod, shapes)) > MOST_FOR_DENSE:
            fault = f"not run above {MOST_FOR_DENSE:,} dimensions"
            yield {
                "posterior": name,
                "sampler": sampler,
                "seed": seed,
                "call": "warm",
                "fault": fault,
            }
            return
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        environment = os.environ | caches | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        job = [name, sampler, seed, str(options.posteriordb), options.cap, folder]
        if name in HARD:  # compilation is not timed, so PyTensor may keep its usual cache
            environment, job = os.environ, [*job, options.warmup_cap, options.allowance]
        done = subprocess.run(
            [sys.executable, __file__, "--job", json.dumps(job)],
            env=environment,
            capture_output=True,
            text=True,
        )
        for call in ("warm",) if name in HARD else ("cold", "warm"):
            record = {"posterior": name, "sampler": sampler, "seed": seed, "call": call}
            if (path := Path(folder) / f"{call}.json").exists():
                record |= json.loads(path.read_text())
                with np.load(path.with_suffix(".npz")) as draws:
                    yield record | judge(name, sampler, dict(draws), options.posteriordb)
            elif done.returncode == -signal.SIGALRM:
                yield record | {"fault": "time-out"}
            else:
                raise RuntimeError(f"{sampler} failed on {name}:\n{done.stderr}")


def rate(record, whole_call=False):
    """A warm rate leaves out the diagnosis that only manychains makes, unless `whole_call`."""
    if record["fault"]:
        return 0.0
    if record["call"] == "cold":
        return min(record["ess"], COLD_ESS) / record["seconds"]
    return record["ess"] / (record["seconds"] - (0 if whole_call else record.get("diagnosis", 0)))


def select(records, **wanted):
    return [record for record in records if wanted.items() <= record.items()]


def contenders(records, name, margin):
    chosen = set()
    for call in ("cold", "warm"):
        peers = [
            r for r in select(records, posterior=name, seed=0, call=call) if r["sampler"] != OURS
        ]
        best = max(map(rate, peers), default=0)
        chosen |= {r["sampler"] for r in peers if rate(r) * margin >= best > 0}
    return [sampler for sampler in samplers.SAMPLERS if sampler in chosen]


def ratios(records, name, call, whole_call=False):
    """For each seed, our rate over that of the peer with the best median; and that peer's records.

    A peer's wrong run is replaced by its median right one, so that its bad luck is not our gain.
    """
    own = select(records, posterior=name, call=call, sampler=OURS)
    peers = [
        select(records, posterior=name, call=call, sampler=s)
        for s in samplers.SAMPLERS
        if s != OURS
    ]

    def typical(runs):
        return np.median([rate(r) for r in runs if not r["fault"]] or [0])

    best = max(peers, key=typical)
    if not typical(best):
        return None, None
    theirs = {r["seed"]: rate(r) for r in best}
    return [rate(r, whole_call) / (theirs.get(r["seed"]) or typical(best)) for r in own], best


def report(records, names):
    print("| Posterior | ESS/s | Best peer, warm | Warm | With diagnosis | Best peer, cold | Cold | Gradients/ESS | In density |")  # fmt: skip # noqa: E501
    print("| --- " * 9 + "|")
    medians = []
    for name in names:
        own = select(records, posterior=name, sampler=OURS, call="warm")
        cells, row = [name, f"{np.median([rate(r) for r in own]):,.0f}"], []
        for call, whole_call in [("warm", False), ("warm", True), ("cold", False)]:
            found, best = ratios(records, name, call, whole_call)
            if not whole_call:
                cells.append(best[0]["sampler"] if best else "none right in time")
            row.append(np.median(found) if found else np.nan)
            cells.append(f"{row[-1]:.1f}x ({min(found):.1f}-{max(found):.1f})" if found else "")
        done = [r for r in own if "ess" in r]
        cells.append(f"{np.median([r['gradients'] / r['ess'] for r in done]):.1f}")
        cells.append(f"{done[0].get('density_share', np.nan):.0%}")
        print("| " + " | ".join(cells) + " |")
        medians.append(row)
    with np.errstate(divide="ignore"):  # a wrong run's rate is 0
        warm, whole, cold = np.exp(np.nanmean(np.log(medians), axis=0))
    print(f"| Geometric mean | | | {warm:.1f}x | {whole:.1f}x | | {cold:.1f}x | | |\n")
    list_wrong(records, names)


def report_hard(records, names):
    print("| Posterior | ESS/s | Right | Gradients/ESS | Best peer | Its ESS/s | Its draws | Warm | With diagnosis |")  # fmt: skip # noqa: E501
    print("| --- " * 9 + "|")
    medians = []
    for name in names:
        own = select(records, posterior=name, sampler=OURS)
        costs = [r["gradients"] / r["ess"] for r in own if r.get("ess")]
        cells = [name, f"{np.median([rate(r) for r in own]):,.1f}"]
        cells.append(f"{len(select(own, fault=''))}/{len(own)}")
        cells.append(f"{np.median(costs):,.0f}" if costs else "")
        (warm, best), (whole, _) = (ratios(records, name, "warm", w) for w in (False, True))
        if best:
            best = select(best, fault="")
            cells.append(best[0]["sampler"] + "†" * any(r["mark"] for r in best))
            cells.append(f"{np.median([rate(r) for r in best]):,.1f}")
            cells.append(f"{np.median([r['draws'] for r in best]):,.0f}")
            cells += [f"{np.median(x):.2f}x ({min(x):.2f}-{max(x):.2f})" for x in (warm, whole)]
            medians.append([np.median(warm), np.median(whole)])
        else:
            cells += ["none in time", "", "", "", ""]
        print("| " + " | ".join(cells) + " |")
    if medians:
        with np.errstate(divide="ignore"):
            warm, whole = np.exp(np.mean(np.log(medians), axis=0))
        print(f"| Geometric mean of {len(medians)} | | | | | | | {warm:.2f}x | {whole:.2f}x |")
    print("\n† A run missed R-hat 1.01 or the reference, and its ESS counts all the same.\n")
    list_wrong(records, names)


def list_wrong(records, names):
    for key, heading in {"fault": "Not counted", "mark": "Counted, though wrong"}.items():
        for record in records:
            if record.get(key) and record["posterior"] in names:
                run = "{posterior}, {sampler}, seed {seed}, {call}".format(**record)
                print(f"{heading}: {run}: {record[key]}")


def describe_machine():
    packages = "jax", "numpyro", "blackjax", "nutpie", "pymc", "arviz"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    device = jax.devices()[0].device_kind
    print(f"{device}, {samplers.CORES} cores; Python {platform.python_version()}, {versions}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", type=Path, default=posteriors.DEFAULT_DATABASE)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    names = [name for group in SETS.values() for name in group]
    parser.add_argument("--posteriors", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="by default, all that suit")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=int, default=120, help="seconds allowed for one call")
    parser.add_argument("--warmup-cap", type=int, default=60, help="for a peer on the hard set")
    parser.add_argument("--allowance", type=float, default=8, help="for its sampling there")
    parser.add_argument("--margin", type=float, default=1.5)
    parser.add_argument("--log", type=Path, help="keep the records here, and resume from them")
    parser.add_argument("--rerun-ours", action="store_true", help="against the peers in --log")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        job = json.loads(options.job)
        return (work_hard if job[0] in HARD else work)(*job)
    chosen = {group: [n for n in SETS[group] if n in options.posteriors] for group in options.sets}
    if not any(chosen.values()):
        parser.error("none of --posteriors is in --sets")
    if (chosen.get("eight") or chosen.get("hard")) and not options.posteriordb.is_dir():
        parser.error("give --posteriordb a clone of posteriordb, or choose --sets large unseen")
    resumed = options.log and options.log.exists()
    if options.rerun_ours and not resumed:
        parser.error("--rerun-ours needs the --log of an earlier race")

    describe_machine()
    records = json.loads(options.log.read_text()) if resumed else []
    usual = {"eight": PEERS, "large": PEERS[:1], "unseen": PEERS[:2], "hard": samplers.RATIONED}
    for group, names in chosen.items():
        peers = [p for p in options.peers or usual[group] if group != "hard" or p in usual[group]]
        for name in names:
            if options.rerun_ours:
                records = [r for r in records if (r["posterior"], r["sampler"]) != (name, OURS)]
            for seed in range(options.seeds):
                rivals = contenders(records, name, options.margin) if seed else peers
                for sampler in [OURS] if options.rerun_ours else [OURS, *rivals]:
                    if not select(records, posterior=name, sampler=sampler, seed=seed):
                        records += race(name, sampler, seed, options)
                        if options.log:
                            options.log.write_text(json.dumps(records))
        if names:
            (report_hard if group == "hard" else report)(records, names)


if __name__ == "__main__":
    main()
