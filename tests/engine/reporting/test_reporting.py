from html.parser import HTMLParser

import pytest

import htmpc
from htmpc.descriptions import rounded
from support import example, hostile_names, result_of


def test_printed_bounds_round_outward():
    assert (rounded(1.23411, "up"), rounded(1.23499, "down")) == ("1.235", "1.234")
    assert (rounded(1.0, "up"), rounded(98765.0, "up")) == ("1", "9.877e+04")


@pytest.mark.parametrize("name", ["mpt-scalar", "mpt-regulation"])
def test_the_report_stands_alone_and_keeps_names_as_text(name, tmp_path):
    problem = hostile_names(example(name))
    result = result_of(problem, "anchored", layers=2)
    result = result.with_certificate(htmpc.certify(result, time_limit=2))
    tags, attributes, texts = set(), set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, pairs):
            tags.add(tag)
            attributes.update(key for key, _ in pairs)

        def handle_data(self, data):
            texts.append(data)

    Reader().feed(htmpc.save_report(result, tmp_path / "r.html").read_text(encoding="utf-8"))
    assert (
        {"svg", "polyline", "polygon", "circle"} <= tags
        and not {"script", "b"} & tags
        and not {"src", "href"} & attributes
    )
    assert f"{problem.states[0]} ({problem.state_units[0]})" in texts
    assert any(text.startswith(f"{rounded(result.certificate.lipschitz.upper, 'up')}, proved") for text in texts)
