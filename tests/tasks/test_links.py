from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchalign as ta
from torchalign.cli.links import METHODS
from torchalign.cli.words import MODELS
from torchalign.data.corpus.link_table import LinkTable
from torchalign.models.translation import settings as aligner_settings
from torchalign.models.translation import symmetrize

links = st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=9)


def by_the_book(forward, reverse, method):
    if method == "union":
        return forward | reverse
    kept = forward & reverse

    def unlinked(link):
        return sum(all(x[side] != link[side] for x in kept) for side in (0, 1))

    size = -1
    while method != "intersect" and size < len(kept):
        size = len(kept)
        for i, j in sorted(forward | reverse):
            if unlinked((i, j)) and kept & {*product((i - 1, i, i + 1), (j - 1, j, j + 1))}:
                kept.add((i, j))
    for link in [*sorted(forward), *sorted(reverse)] if "final" in method else ():
        if unlinked(link) >= 1 + method.endswith("and"):
            kept.add(link)
    return kept


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=60)
@given(st.lists(st.tuples(links, links), max_size=4))
def test_symmetrize(method, pairs):
    found = ta.symmetrize([x for x, _ in pairs], [x for _, x in pairs], method)
    assert found == [sorted(by_the_book(*pair, method)) for pair in pairs]


def test_each_method_adds_to_the_last():
    forward, reverse = [[(0, 0), (1, 1), (0, 3), (1, 0)]], [[(0, 0), (4, 4), (1, 1), (2, 1)]]
    both = [(0, 0), (1, 1)]
    assert [ta.symmetrize(forward, reverse, x)[0] for x in METHODS] == [
        both,
        sorted({*forward[0], *reverse[0]}),
        [*both, (2, 1)],
        [(0, 0), (0, 3), (1, 1), (2, 1), (4, 4)],
        [*both, (2, 1), (4, 4)],
    ]


@given(st.lists(st.tuples(*[links] * 5), min_size=1, max_size=3))
def test_triangulate(rows):
    direct, *legs = zip(*rows, strict=True)
    found = ta.triangulate(direct, [legs[:2], legs[2:]])
    for graded, (own, *legs) in zip(found, rows, strict=True):
        routes = [{(i, k) for i, j in a for y, k in b if j == y} for a, b in (legs[:2], legs[2:])]
        votes = {x: sum(x in route for route in routes) for x in own.union(*routes)}
        assert graded == [(*x, 2 + (n > 0) if x in own else n) for x, n in sorted(votes.items())]


def test_huge_positions_and_odd_spacing(tmp_path):
    (tmp_path / "links").write_text("999999999-999999999  0-1:0.5\t0-1\n" * 10 + "\n1-2 ||| -3.5\n")
    assert list(LinkTable.read(tmp_path / "links").lines())[9:] == [
        "0-1 999999999-999999999",
        "",
        "1-2",
    ]


def test_bad_links_are_named():
    with pytest.raises(ta.InputError, match=r"forward has links for 2 .* reverse has them for 1"):
        ta.symmetrize([[], []], [[]])
    for bad in [(0, 1)], [[(0, -1)]], ["0-1"], [[(0.5, 1)]]:
        with pytest.raises(ta.InputError, match="reverse must have, for each pair"):
            ta.symmetrize([[]], bad)


def test_the_command_line_lists_what_the_library_has():
    assert (symmetrize.METHODS, tuple(aligner_settings.MODELS)) == (METHODS, MODELS)


def test_alignment_error_rate():
    predicted = [[(0, 0), (1, 2), (2, 2)], [], [[0, 0]]]
    sure, possible = [[(0, 0), (1, 1)], [(0, 0)], [(0, 0)]], [[(1, 2)], [], []]
    assert ta.alignment_error_rate(predicted, sure, possible) == (1 - (2 + 3) / (4 + 4), 3 / 4, 0.5)
    assert ta.alignment_error_rate(iter(predicted), iter(sure)) == (0.5, 0.5, 0.5)
    with pytest.raises(ta.InputError, match="3 predicted, 2 sure"):
        ta.alignment_error_rate(predicted, sure[:2])
    with pytest.raises(ta.InputError, match="sure must have a list of links"):
        ta.alignment_error_rate(predicted, [(0, 0)] * 3)
