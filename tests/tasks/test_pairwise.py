"""Biological alignment, against Biopython."""

import csv
import random
import re
from itertools import product

import pytest
from Bio.Align import PairwiseAligner, substitution_matrices
from hypothesis import given
from hypothesis import strategies as st

import torchalign as ta
from torchalign.data.formats.biology import read_fasta
from torchalign.kernels.cpu.exact import tiles, whole_table

MODES = "global", "local", "overlap", "infix"
BLOSUM = substitution_matrices.load("BLOSUM62")
PROTEINS = st.text("AWCDE", min_size=1, max_size=20)
GAPS = st.sampled_from([(11, 1), (1, 4), (0, 0), (2.5, 0.1), (3, 3), (9000, 1)])
UNIT = {"matrix": (1, -1), "gap_open": 1, "gap_extend": 1}


def biopython(source, target, mode, opening, extension):
    aligner = PairwiseAligner(
        substitution_matrix=BLOSUM, mode=mode if mode == "local" else "global"
    )
    aligner.open_gap_score, aligner.extend_gap_score = -opening, -extension
    if mode in ("overlap", "infix"):
        aligner.end_insertion_score = 0
    if mode == "overlap":
        aligner.end_deletion_score = 0
    return aligner.score(source, target)


def rescored(hit, source, target, opening, extension):
    (i, stop), (j, end), total = hit.source_range, hit.target_range, 0
    for count, kind in re.findall(r"(\d+)(.)", hit.cigar):
        total -= (opening + (int(count) - 1) * extension) * (kind in "ID")
        for _ in range(int(count)):
            if kind in "=X":
                assert (source[i] == target[j]) == (kind == "=")
                total += BLOSUM[source[i], target[j]]
            i, j = i + (kind != "D"), j + (kind != "I")
    assert (i, j) == (stop, end)
    return total


@pytest.mark.parametrize("mode", MODES)
@given(st.lists(st.tuples(PROTEINS, PROTEINS), min_size=1, max_size=20), GAPS)
def test_it_agrees_with_biopython(mode, pairs, gaps):
    options = {"mode": mode, "matrix": "blosum62", "gap_open": -gaps[0], "gap_extend": gaps[1]}
    expected = [biopython(*x, mode, *gaps) for x in pairs]
    found = ta.pairwise_scores(*zip(*pairs, strict=True), **options)
    assert found.tolist() == pytest.approx(expected, abs=1e-9)
    (hit,) = ta.pairwise(*pairs[0], **options)
    assert [hit.score, rescored(hit, *pairs[0], *gaps)] == pytest.approx(expected[:1] * 2, abs=1e-9)


@pytest.mark.parametrize(("mode", "gaps"), [*product(MODES, [(1, 4), (2, 0)])])
def test_every_code_path_gives_the_same_alignment(backend, monkeypatch, mode, gaps):
    rng, options = random.Random(0), {"mode": mode, "gap_open": gaps[0], "gap_extend": gaps[1]}
    sizes = [(0, 3), (3, 0), (1, 1), (5, 9), (9, 5), (8, 8), (21, 17)]
    pairs = [["".join(rng.choices("ACG", k=n)) for n in size] for size in sizes]
    found = [ta.pairwise(*x, **options) for x in pairs]
    scores = ta.pairwise_scores(*zip(*pairs, strict=True), **options)
    assert scores.tolist() == [hit.score for (hit,) in found]
    monkeypatch.setattr(whole_table, "LONGEST_IN_LANE", 0)
    for name, value in ("EDGE_BYTES", 0), ("LEAST_SIDE", 2), ("TRACED_SIDE", 2):
        monkeypatch.setattr(tiles, name, value)
    with ta.backend("cpu"):
        assert [ta.pairwise(*x, **options) for x in pairs] == found


@pytest.mark.parametrize(
    ("mode", "source", "target", "score"),
    [
        ("local", "ATCAT", "ATTATC", 3),
        ("local", "aaaacccccggggtta", "ttcccgggaaccaacc", 6),
        ("global", "AGGCTATCACCTGACCTCCAGGCCGATGCCC", "TAGCTATCACGACCGCGGTCGATTTGCCCGAC", 11),
        ("overlap", "CTATCACCTGACCTCCAGGCCGATGCCCCTTCCGGC", "GCGAGTTCATCTATCACGACCGCGGTCG", 10),
    ],
)
def test_textbook_values(mode, source, target, score):
    assert ta.pairwise(source, target, mode=mode, **UNIT)[0].score == score


@given(st.text("ACG", max_size=7), st.text("ACG", max_size=7))
def test_each_local_alignment_is_the_best_that_is_left(source, target):
    pieces = ([(i, k) for k in range(len(x) + 1) for i in range(k)] for x in (source, target))
    boxes = [*product(*pieces)]
    sides = [source[slice(*x)] for x, _ in boxes], [target[slice(*y)] for _, y in boxes]
    left = dict(zip(boxes, ta.pairwise_scores(*sides, **UNIT).tolist(), strict=True))
    for hit in ta.pairwise(source, target, mode="local", threshold=1, **UNIT):
        own = hit.source_range, hit.target_range
        assert hit.score == left[own] == max(left.values())
        apart = lambda box: any(b <= c or d <= a for (a, b), (c, d) in zip(box, own, strict=True))  # noqa: B023, E731
        left = {box: score for box, score in left.items() if apart(box)}
    assert max(left.values(), default=0) < 1


def test_a_motif_is_found_all_along_a_long_sequence():
    motif, rng = "GATTACAGGT", random.Random(0)
    gaps = ["C" * rng.randint(1, 200) for _ in range(60)]
    hits = ta.pairwise(motif, motif.join(gaps), mode="local", threshold=50)
    starts = [x.start() for x in re.finditer(motif, motif.join(gaps))]
    assert sorted(x.target_range[0] for x in hits) == starts


def test_nucleotides_are_recognised():
    assert ta.pairwise_scores(["ACGUACGU", "R"], ["ACGTACGT", "A"]).tolist() == [40, 1]


def test_case_is_ignored_and_unknown_letters_are_named():
    assert ta.pairwise("mkw", "MKW")[0].identity == 1
    with pytest.raises(ta.InputError, match=r"target 1 has the letter 'U' at position 2.*BLOSUM62"):
        ta.pairwise_scores(["MK", "MK"], ["MK", "MUK"])


def test_the_recorded_scores(data):
    files = "proteins.faa", "cow.faa", "pig.faa", "dna.fna"
    records = {k: x for f in files for k, x in zip(*read_fasta(data / "bio" / f), strict=True)}
    with open(data / "bio/expected_scores.tsv", encoding="utf-8") as file:
        rows = [*csv.DictReader(file, delimiter="\t")]
    for kind, mode in {(x["set"], x["mode"]) for x in rows}:
        own = [x for x in rows if (x["set"], x["mode"]) == (kind, mode)]
        found = ta.pairwise_scores(*([records[x[k]] for x in own] for k in "ab"), mode=mode)
        assert found.tolist() == [float(x["biopython"]) for x in own]


@pytest.mark.parametrize("mode", MODES)
def test_batches_equal_single_calls(mode):
    shuffler = random.Random(0)
    proteins = ["".join(shuffler.choices("AWCDEk", k=shuffler.randrange(30))) for _ in range(40)]
    sources, targets = proteins[:20], proteins[20:]
    for threshold in None, 25:
        options = {"mode": mode, "threshold": threshold}
        expected = [ta.pairwise(x, y, **options) for x, y in zip(sources, targets, strict=True)]
        assert ta.pairwise(sources, targets, **options) == expected
    table = [
        [ta.pairwise(x, y, mode=mode, matrix="BLOSUM62")[0].score for y in targets]
        for x in sources[:3]
    ]
    assert ta.pairwise_scores(sources[:3], targets, mode=mode, all_pairs=True).tolist() == table
    assert ta.pairwise_scores(sources[:1] * 20, targets, mode=mode).tolist() == table[0]
    assert ta.pairwise(iter(sources), iter(targets), **options) == expected
    assert ta.pairwise([], []) == []
    with pytest.raises(TypeError, match="one of each"):
        ta.pairwise("A", ["A"])


def test_similar_reads_agree_with_biopython():
    shuffler = random.Random(0)
    source = "".join(shuffler.choices("ACGT", k=3000))
    target = "".join(
        x if shuffler.random() > 0.02 else "GA" * shuffler.randrange(3) for x in source
    )
    aligner = PairwiseAligner(
        match_score=5, mismatch_score=-4, open_gap_score=-11, extend_gap_score=-1
    )
    (hit,) = ta.pairwise(source, target)
    assert hit.score == aligner.score(source, target) == ta.pairwise_scores([source], [target])
    assert hit.cigar == hit.alignment.cigar


def test_bytes_are_read_as_letters():
    assert ta.pairwise_scores([b"ACGT"], [bytearray(b"ACGT")], matrix=(1, -1)).tolist() == [4]
    with pytest.raises(TypeError, match="must be a string, got None"):
        ta.pairwise_scores([None], ["None"], matrix=(1, -1))
