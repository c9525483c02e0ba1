"""Taking over a run that another release, JAX or backend began. No stored draw changes."""

from pathlib import Path
from typing import Any

import numpy as np

from manychains.storage.arrays import plan_arrays, stored_arrays
from manychains.storage.folder import Save
from manychains.storage.software import in_words
from manychains.storage.structure import contents_from_json
from manychains.utils.problems import Problem

Manifest = dict[str, Any]
_BREADTH = {"b": 0, "i": 1, "u": 1, "f": 2}  # an array holds the numbers of any narrower kind


def obstacles(stored: Manifest, given: Manifest, save: Save | None) -> list[str]:
    """Why draws from this call might not belong with the stored ones."""
    old, new = _statistics(stored), _statistics(given)
    found = [
        f"the kernel's statistic {name} now has another shape or dtype"
        for name in sorted(old.keys() & new.keys())
        if old[name]["shape"] != new[name]["shape"] or _breadth(old[name]) < _breadth(new[name])
    ]
    if save is None:
        return found
    stepped_alike = stored["functions"]["step"] == given["functions"]["step"]
    has_code = stored["kernel_has_code"] or given["kernel_has_code"]
    if not stepped_alike and has_code and save.progress["draws"]:
        found.append(
            "the kernel holds code of your own, which may define the target and cannot be "
            "compared with what made the draws"
        )
    return found


def adopt(stored: Manifest, given: Manifest) -> Manifest:
    """The given manifest, with every stored array where it was and one for each new statistic."""
    old, new = _statistics(stored), _statistics(given)
    names, both = sorted(old | new), new | old
    stats = {"kind": "dict", "keys": names, "values": [both[name] for name in names]}
    manifest = given | {"contents": stored["contents"] | {"stats": stats}}
    if arrays := stored["arrays"]:
        count = len(arrays) - len(old)  # of the draws' leaves
        placed, taken = dict(zip(old, arrays[count:], strict=True)), [a["path"] for a in arrays]
        chains, draws = arrays[0]["chunks"][:2]
        fresh = plan_arrays(contents_from_json(manifest["contents"]), chains, draws, taken)
        pairs = zip(names, fresh[count:], strict=True)
        manifest["arrays"] = arrays[:count] + [placed.get(name, entry) for name, entry in pairs]
    return manifest


def fill_in(root: Path, stored: Manifest, adopted: Manifest, length: int) -> None:
    """Write the new statistics of the draws that came before them, as blanks."""
    known = {array.path for array in stored_arrays(root, stored)}
    for array in stored_arrays(root, adopted):
        if array.path not in known:
            array.write_blanks(length)


def remark(save: Save) -> Problem:
    return Problem(
        "software_changed",
        f"The run changed software after {save.progress['draws']:,} draws of each chain, until "
        f"when it was {in_words(save.progress['software'])}. It went on from the saved positions "
        "after a fresh warm-up. The draws all have one target, but no single call repeats them.",
        "caution",
    )


def _statistics(manifest: Manifest) -> dict[str, Any]:
    stats = manifest["contents"]["stats"]
    return dict(zip(stats["keys"], stats["values"], strict=True))


def _breadth(node: dict[str, Any]) -> int:
    return _BREADTH.get(np.dtype(node["dtype"]).kind, 3)
