"""What a notebook shows of a summary, a run and many fits."""

from xml.etree import ElementTree

import numpy as np
import pytest
from exact import KEY, sample_quietly, standard_normal

import manychains as mc
from manychains.diagnostics.verdict import Verdict
from manychains.sampling.fits import Fit, Fits

HOSTILE = """</th><img src=x onerror="alert('$a$')">&amp;"""
TAGS = {"div", "span", "strong", "ul", "li", "table", "thead", "tbody", "tr", "th", "td", "p"}


def shown(result):
    """The verdict, the problems and the rows. The parser refuses a page that is not well formed."""
    page = ElementTree.fromstring(result._repr_html_())
    assert {node.tag for node in page.iter()} <= TAGS and "mathjax_ignore" in page.get("class")
    rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    return page.findtext(".//strong"), tuple(item.text for item in page.iter("li")), rows


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_a_summary_has_its_verdict_and_the_numbers_of_its_text():
    summary = mc.diagnostics.summary({"beta": normal(4, 1000, 2)})
    verdict, problems, rows = shown(summary)
    assert (verdict, problems) == ("converged", ())
    assert [" ".join(row).split() for row in rows] == [*map(str.split, repr(summary).splitlines())]


def test_a_long_table_keeps_its_worst_row_and_says_that_it_is_cut():
    draws = normal(4, 200, 100)
    draws[0, :, 71] += 5
    verdict, _, rows = shown(summary := mc.diagnostics.summary(draws))
    assert verdict == "NOT converged" and len(rows) == 31 and "x[71]" in [row[0] for row in rows]
    assert "of 100 rows" in summary._repr_html_()


def test_a_run_has_its_problems_and_its_names_stay_text():
    options = {"kernel": mc.random_walk(0.01), "chains": 2, "draws": 20, "warmup": 0}
    run = sample_quietly(KEY, standard_normal, {HOSTILE: 0.0}, **options)
    verdict, problems, rows = shown(run)
    assert (verdict, problems, rows[1][0]) == ("NOT converged", run.problems, HOSTILE)
    assert HOSTILE in "".join(problems) and "2 chains x 20 draws" in run._repr_html_()


def test_of_many_data_sets_those_that_failed_come_first():
    good, bad = (mc.diagnostics.summary({HOSTILE: x}) for x in (normal(4, 500), np.ones((4, 500))))
    tables = [bad if index == 17 else good for index in range(40)]
    each = tuple(Fit(Verdict(x, x.converged, x.problems, "draws")) for x in tables)
    verdict, _, rows = shown(fits := Fits(np.zeros((40, 4, 500)), {}, each))
    assert verdict == "39 of 40 converged" and "10 of 40 data sets" in fits._repr_html_()
    assert [row[:2] for row in rows[1:3]] == [["17", "NO"], ["0", "yes"]] and len(rows) == 11
    assert rows[1][-1].startswith(bad.problems[0])
    assert float(rows[2][2]) == pytest.approx(good.rhat[0], abs=5e-4)
