"""The running sums of a run that keeps no draws, as the named arrays of a save.

The names are part of the stored format, so they are spelt out and follow no class's fields.
"""

import jax
import numpy as np

from manychains.diagnostics.histogram import Grid
from manychains.diagnostics.streaming import Digest, Moments
from manychains.diagnostics.totals import Totals
from manychains.storage.arrays import blank
from manychains.storage.folder import under
from manychains.storage.store import SummingStore
from manychains.utils.numerics import on_host


class SavedSums(SummingStore):
    def checkpoint(self) -> dict[str, np.ndarray]:
        digest, (draws, stats) = self.digest, self.contents.view(self.rows, self.filled)
        parts: dict[str, dict] = {
            "draws": _named(digest.draws),
            "heights": _named(digest.logdensity),
            "totals": {"latest": digest.totals.latest},
            "sums": digest.totals.sums,
            "reports": digest.totals.reports,
            "pending/draws": dict(enumerate(jax.tree.leaves(draws))),
            "pending/stats": stats,
        }
        return {f"{p}/{k}": np.asarray(x) for p, part in parts.items() for k, x in part.items()}

    def resume(self, length: int, arrays: dict[str, np.ndarray]) -> None:
        totals = Totals(under("sums", arrays), under("reports", arrays), arrays["totals/latest"])
        moments = _moments(under("draws", arrays)), _moments(under("heights", arrays))
        moments[0].circular = self.contents.circular
        self.digest = Digest(*moments, totals)
        self.length, self.first_draw = length, self.digest.draws.count
        if self.room <= 0:  # saved by a release with larger blocks
            self.rows = self.contents.rows(self.contents.chains, self.filled + 1)
        draws, stats = self.contents.view(self.rows, self.filled)
        for index, leaf in enumerate(jax.tree.leaves(draws)):
            leaf[...] = arrays[f"pending/draws/{index}"]
        # Another release may have reported other statistics.
        pending = under("pending/stats", arrays)
        for name, leaf in stats.items():
            leaf[...] = pending.pop(name, blank(leaf.dtype))
        totals.add(pending)


def _named(moments: Moments) -> dict:
    sums, counts = on_host((moments.sums, moments.counts))
    named: dict = {"count": moments.count, "width": moments.width}
    named |= {"origin": moments.origin, "sums": sums[:2]}
    if (grid := moments.grid) is None:
        return named
    named |= {"centre": grid.centre, "scale": grid.scale, "cuts": grid.cuts}
    return named | {"tails": sums[2:], "counts": counts}


def _moments(named: dict[str, np.ndarray]) -> Moments:
    moments = Moments(named["origin"], named["sums"], int(named["count"]), int(named["width"]))
    if "counts" in named:
        moments.sums = np.concatenate([named["sums"], named["tails"]])
        moments.grid = Grid(named["centre"], named["scale"], named["cuts"])
        moments.counts = np.ascontiguousarray(named["counts"])
    return moments
