"""Time and memory for stochastic volatility of several lengths, each in a fresh process."""

import resource
import subprocess
import sys
import warnings

import jax
import more_posteriors
import samplers

import manychains as mc

jax.config.update("jax_enable_x64", True)


def measure(days):
    warnings.simplefilter("ignore")
    model = more_posteriors.volatility(days)
    starts = mc.per_chain(samplers.uniform_starts(model, 0, samplers.CHAINS))
    options = {"data": model.data, "draws": 100, "progress": False}
    run = mc.sample(jax.random.key(0), model.logdensity, starts, **options)
    gradients = run.stats["gradients"]
    each = 1e9 * run.seconds["sampling"] / gradients.sum() / days
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"| {days:,} | {each:.0f} | {gradients.mean():.1f} | {peak:,.0f} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(int(sys.argv[1]))
    else:
        print("| Days | Nanoseconds a gradient and day | Gradients a draw | Peak MB |")
        print("| --- " * 4 + "|", flush=True)
        for days in 500, 2000, 8000:
            subprocess.run([sys.executable, __file__, str(days)], check=True)
