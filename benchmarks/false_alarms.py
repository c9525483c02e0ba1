"""How often a right run carries a problem, and a wrong run none.

    python benchmarks/false_alarms.py [--seeds 8] [WORD ...]

Each model of ordinary.py, or each that has one of the words in its name, is run from several
seeds, with JAX as users have it. A run is right if every mean is within 4.5 of its standard errors
of the known one.
"""

import argparse
import warnings
from collections import Counter

from ordinary import models

import manychains as mc

SIGMAS = 4.5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.ReliabilityWarning)

    counts = Counter()
    for name, model in models().items():
        if not any(word in name for word in options.words):
            continue
        print(name, flush=True)
        for seed in range(options.seeds):
            error = model.error(run := model.sample(seed))
            right = bool(abs(error) < SIGMAS)
            counts[right, bool(run.problems)] += 1
            if run.problems or not right:
                starts = " | ".join(problem[:90] for problem in run.problems)
                print(f"  seed {seed}, {error:+.1f} errors out: {starts or 'no problem'}")

    right, wrong = (counts[x, True] + counts[x, False] for x in (True, False))
    alarms = counts[True, True]
    print(f"Right runs with a problem: {alarms} of {right} ({alarms / max(right, 1):.1%})")
    print(f"Wrong runs with none: {counts[False, False]} of {wrong}")


if __name__ == "__main__":
    main()
