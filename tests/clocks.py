"""Pass a run its clock and its sizes of chunk, to pause it, or to press Ctrl-C, at any step."""

import contextlib
import dataclasses
import signal

from manychains.runtime.driver import pacing
from manychains.utils.context import setting


def paced(**changes):
    return setting(pacing, dataclasses.replace(pacing.get(), **changes))


def crawling(before_step=lambda steps: None, **changes):
    """Each segment is one draw long."""
    return paced(segment_seconds=0.0, before_segment=before_step, **changes)


def pressing_ctrl_c(step):
    """Once, as a run begins the first draw after so many steps."""
    presses = [signal.SIGINT]

    def press(steps):
        if steps >= step and presses:
            signal.raise_signal(presses.pop())

    return crawling(press)


@contextlib.contextmanager
def ticking(**changes):
    """Crawl, by a clock on which each segment takes a second. Yields a list of their steps."""
    segments = []
    with crawling(segments.append, now=lambda: len(segments), **changes):
        yield segments
