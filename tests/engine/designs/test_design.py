import copy
import json
from dataclasses import replace

import pytest

import htmpc
from support import ROOT, example, result_of

STORED = ROOT / "tests" / "fixtures" / "version-1.htmpc"


def certified(design):
    return [result.certificate is not None for result in design.results]


def test_a_certificate_goes_to_its_own_network_whichever_is_selected():
    stored = htmpc.load_design(STORED)
    certificate, network = stored.results[0].certificate, stored.results[0].network
    bare = replace(stored.without_certificate(network), selected=1)
    assert certified(bare) == [False, *certified(stored)[1:]]
    assert certified(bare.with_certificate(certificate)) == certified(stored)
    others = replace(bare, results=bare.results[1:])
    assert certified(others.with_certificate(certificate)) == certified(others)


def test_a_retest_keeps_the_stored_certificate_and_leaves_a_twin_alone():
    result = result_of(example("mpt-scalar"), "anchored", layers=1)
    old = replace(result, findings=None).with_certificate(htmpc.certify(result, time_limit=2))
    design = htmpc.Design(result.problem, results=[old, replace(old, name="Twin")]).with_retested(result)
    assert [one.findings for one in design.results] == [result.findings, None]
    assert certified(design) == [True, True]


def test_facts_are_typed_records_and_still_a_dictionary():
    exact, unfolded = (htmpc.load_design(STORED).results[index].facts for index in (3, 2))
    assert exact.regions == exact["regions"] == 19 and exact.slivers is None and "slivers" not in exact
    assert json.loads(json.dumps(unfolded)) == unfolded == {"product_of_norms": unfolded.product_of_norms}
    assert copy.deepcopy(exact).regions == 19 and copy.deepcopy(exact) == exact
    with pytest.raises(AttributeError):
        exact.regions = 20


def test_facts_that_a_script_adds_are_kept(tmp_path):
    stored = htmpc.load_design(STORED)
    result = replace(stored.results[3], facts=stored.results[3].facts | {"mine": 1.5})
    again = htmpc.load_design(htmpc.save_design(replace(stored, results=[result]), tmp_path / "d.htmpc")).result
    assert again.facts["mine"] == 1.5 and again.facts["regions"] == 19
