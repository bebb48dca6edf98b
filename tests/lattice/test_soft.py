"""The soft distances: known answers, enumeration, and bad input."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchalign as ta
from tests.lattice.enumeration import DELETE, EDITS, INSERT, PAIR, random_case, walks

pytestmark = pytest.mark.usefixtures("backend")


def same(source, target):
    return torch.tensor([[[x == y for y in target] for x in source]])


@pytest.mark.parametrize(
    ("source", "target", "unit", "double", "swapping"),
    [
        ("intention", "execution", 5, 8, 5),
        ("SPEECH", "SPECKS", 3, 4, 3),
        ("SPEECH", "SPSPEECH", 2, 2, 2),
        ("abba", "baba", 2, 2, 1),
        ("graffe", "giraffe", 1, 1, 1),
        ("graffe", "graf", 2, 2, 2),
        ("graffe", "graft", 2, 3, 2),
        ("graffe", "grail", 3, 5, 3),
        ("ca", "abc", 3, 3, 3),
    ],
)
def test_textbook_distances(source, target, unit, double, swapping):
    equal = same(source, target)
    assert ta.soft_edit_distance(~equal, temperature=0) == unit
    assert ta.soft_edit_distance(2.0 * ~equal, temperature=0) == double
    swaps = torch.where(equal[:, 1:, :-1] & equal[:, :-1, 1:], -1.0, -math.inf)
    assert ta.Lattice(-1.0 * ~equal, -1, -1, transpose=swaps).best().score == -swapping


@pytest.mark.parametrize(("substitute", "count"), [(1, 7), (2, 134)])
def test_entropy_at_a_low_temperature_counts_the_optimal_alignments(substitute, count):
    pair = -1.0 * substitute * ~same("intention", "execution")
    lattice = ta.Lattice(pair, -1, -1, temperature=0.01)
    assert lattice.entropy().exp().item() == pytest.approx(count)
    assert (lattice.topk(count + 1).score == lattice.best().score).sum() == count


@pytest.mark.parametrize(
    ("mode", "source", "target", "score"),
    [
        ("local", "ATCAT", "ATTATC", 3),
        ("local", "aaaacccccggggtta", "ttcccgggaaccaacc", 6),
        ("global", "AGGCTATCACCTGACCTCCAGGCCGATGCCC", "TAGCTATCACGACCGCGGTCGATTTGCCCGAC", 11),
        ("overlap", "CTATCACCTGACCTCCAGGCCGATGCCCCTTCCGGC", "GCGAGTTCATCTATCACGACCGCGGTCG", 10),
        ("infix", "CAT", "GGCATGG", 3),
    ],
)
def test_textbook_scores(mode, source, target, score):
    assert ta.Lattice(2.0 * same(source, target) - 1, -1, -1, mode=mode).best().score == score


def test_ties_prefer_a_pair_then_a_deletion_walking_back():
    assert ta.Lattice(torch.zeros(1, 2, 1), 0, 0).best().steps.tolist() == [
        [[1, 0], [1, 1], [0, 0]]
    ]
    assert ta.Lattice(-torch.ones(1, 1, 1), 0, 0).best().steps.tolist() == [[[0, 1], [1, 0]]]


@pytest.mark.parametrize("gaps", ["number", "symbol", "cell"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_edit_distance_and_gradients_equal_enumeration(gaps, dtype, tolerance):
    case = random_case([(4, 3), (2, 3), (0, 2), (3, 0), (0, 0)], (4, 3), gaps=gaps, dtype=dtype)
    leaves = [x.requires_grad_() for x in case.leaves]
    n, m = torch.tensor(case.lengths).T
    costs = (-case.moves[step] for step in (PAIR, DELETE, INSERT))
    found = ta.soft_edit_distance(*costs, source_lengths=n, target_lengths=m, temperature=0.5)
    expected = torch.stack([-0.5 * (2 * case.distribution(b)[1]).logsumexp(0) for b in range(5)])
    upstream = torch.randn(5, dtype=dtype)
    results = [(x, torch.autograd.grad(x, leaves, upstream)) for x in (found, expected.to(dtype))]
    assert_close(*results, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("band", [None, 1])
def test_dtw_equals_enumeration(temperature, band):
    cost = torch.rand(3, 5, 4, dtype=torch.float64, requires_grad=True)
    lengths, expected = [(5, 4), (1, 3), (4, 4)], []
    for b, (n, m) in enumerate(lengths):
        totals = []
        for steps in walks(EDITS, n - 1, m - 1):
            i, j = torch.tensor([(0, 0), *steps]).cumsum(0).T
            if band is None or (((i + 1) * m - (j + 1) * n).abs() <= 1.5 * max(n, m)).all():
                totals.append(cost[b, i, j].sum())
        totals = torch.stack(totals)
        expected.append(
            -temperature * (-totals / temperature).logsumexp(0) if temperature else totals.min()
        )
    n, m = zip(*lengths, strict=True)
    found = ta.soft_dtw(
        cost, source_lengths=n, target_lengths=m, temperature=temperature, band=band
    )
    assert_close(*[(x, torch.autograd.grad(x.sum(), cost)) for x in (found, torch.stack(expected))])


@pytest.mark.parametrize("shape", [(2, 4, 1), (2, 1, 4), (2, 1, 1)])
def test_one_row_or_column_is_not_taken_for_a_shared_one(shape):
    cost = torch.rand(shape, requires_grad=True)
    value = ta.soft_dtw(cost)
    assert_close(value, cost.sum((1, 2)))
    assert_close(torch.autograd.grad(value.sum(), cost)[0], torch.ones(shape))
    local = ta.Lattice(cost, -1, -1, mode="local").log_partition()
    assert_close(local, cost.exp().sum((1, 2)).log1p())


def test_derivatives_by_finite_differences():
    shapes = (2, 3, 4), (2, 3), ()
    costs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    options = {"source_lengths": [3, 2], "target_lengths": [4, 1], "temperature": 0.6}
    for function, inputs in (ta.soft_edit_distance, costs), (ta.soft_dtw, costs[:1]):
        assert gradcheck(lambda *x, f=function: f(*x, **options), inputs)
        assert gradgradcheck(lambda *x, f=function: f(*x, **options), inputs)


def test_each_pair_may_have_its_own_temperature():
    cost, temperatures = torch.rand(3, 4, 5, dtype=torch.float64), [0.0, 0.1, 2.0]
    alone = [ta.soft_dtw(cost[b : b + 1], temperature=t) for b, t in enumerate(temperatures)]
    together = ta.soft_dtw(cost, temperature=torch.tensor(temperatures, dtype=torch.float64))
    assert_close(together, torch.cat(alone))


@pytest.mark.large
def test_a_tiny_temperature_keeps_gradients_right():
    cost = (1000 * torch.rand(1, 512, 512)).requires_grad_()
    ta.soft_dtw(cost, temperature=0.001).backward()
    assert_close(cost.grad[0, [0, -1], [0, -1]], torch.ones(2))


@pytest.mark.parametrize("temperature", [1e-12, 1e-60])
def test_a_vanishing_temperature_gives_the_minimum(temperature):
    cost = torch.rand(2, 9, 7, requires_grad=True)
    values = [ta.soft_edit_distance(cost, temperature=t) for t in (temperature, 0)]
    assert_close(*[(x, torch.autograd.grad(x.sum(), cost)) for x in values])


def test_the_band_follows_each_pairs_own_diagonal():
    cost, lengths = torch.rand(2, 40, 15), {"source_lengths": [15, 40], "target_lengths": [12, 3]}
    for distance in ta.soft_edit_distance, ta.soft_dtw:
        found = distance(cost, band=2, **lengths)
        assert found.isfinite().all()
        assert_close(found[:1], distance(cost[:1, :15, :12], band=2))


def test_empty_sequences_and_batches():
    assert_close(ta.soft_edit_distance(torch.zeros(1, 0, 3), 2, 5), torch.tensor([15.0]))
    assert_close(ta.soft_edit_distance(torch.zeros(1, 3, 0), 2, 5), torch.tensor([6.0]))
    assert ta.soft_edit_distance(torch.zeros(1, 0, 0)) == 0
    assert ta.soft_dtw(torch.zeros(1, 0, 2)) == math.inf
    none = torch.zeros(0, 3, 4, requires_grad=True)
    ta.soft_edit_distance(none, source_lengths=[]).sum().backward()
    assert none.grad.shape == (0, 3, 4)
    lattice = ta.Lattice(none, -1, -1)
    assert lattice.best().steps.shape == (0, 7, 2)
    assert lattice.topk(2).score.shape == lattice.sample(2).score.shape == (0, 2)
    assert lattice.entropy().shape == (0,)


@pytest.mark.large
def test_length_has_no_cap():
    cost = torch.ones(1, 5000, 3)
    assert ta.soft_edit_distance(cost, temperature=0) == 5000
    assert ta.soft_edit_distance(cost.mT, temperature=0) == 5000


@pytest.mark.parametrize("temperature", [0, 1])
def test_an_impossible_pair_is_infinite_and_alone(temperature):
    cost = torch.rand(2, 3, 3)
    cost[0, 1] = math.inf
    cost.requires_grad_()
    value = ta.soft_dtw(cost, temperature=temperature)
    value.sum().backward()
    assert value[0] == math.inf
    assert not cost.grad[0].any()
    assert_close(value[1:], ta.soft_dtw(cost[1:], temperature=temperature))
    assert cost.grad[1, 0, 0] == pytest.approx(1)


@pytest.mark.parametrize("temperature", [0, 1])
def test_nan_inside_a_pair_shows_in_that_pair_alone(temperature):
    cost = torch.rand(20, 6, 6)
    cost[3, 4, 1] = math.nan
    value = ta.soft_edit_distance(cost, temperature=temperature)
    assert value.isnan().nonzero().tolist() == [[3]]
    assert ta.Lattice(cost, 0, 0).best().lengths[3] == 0


COST = torch.zeros(2, 3, 4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"substitute": COST[0]}, ValueError, r"substitute must have the shape \[B, N, M\]"),
        ({"substitute": [[[1.0]]]}, TypeError, "substitute must be a tensor"),
        ({"substitute": COST.cfloat()}, TypeError, "must be real"),
        (
            {"delete": COST},
            ValueError,
            r"delete must be .*\[2, 3\] per symbol.*\[2, 3, 5\] per cell",
        ),
        ({"insert": torch.zeros(2, 3)}, ValueError, r"insert must be .*\[2, 4\] per symbol"),
        ({"insert": "1"}, TypeError, "insert must be a number or a tensor"),
        ({"delete": torch.zeros(2, 3, device="meta")}, ValueError, "delete is on meta"),
        ({"source_lengths": [3, 4]}, ValueError, r"source_lengths\[1\] is 4.*padded length, 3"),
        ({"target_lengths": [-1, 4]}, ValueError, r"target_lengths\[0\] is -1"),
        ({"target_lengths": [4]}, ValueError, r"target_lengths must have the shape \[2\]"),
        ({"source_lengths": [1.0, 2.0]}, TypeError, "source_lengths must hold integers"),
        ({"temperature": -1}, ValueError, "temperature must be finite and not negative"),
        ({"temperature": math.nan}, ValueError, "temperature"),
        ({"temperature": torch.tensor([1.0, -1.0])}, ValueError, "temperature"),
        ({"band": -1}, ValueError, "band must be at least 0"),
        ({"band": 0.5}, TypeError, "band must be a whole number"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ta.soft_edit_distance(**{"substitute": COST} | arguments)


def test_bad_lattices_are_named():
    with pytest.raises(ValueError, match=r"unknown mode 'semi'.*overlap"):
        ta.Lattice(COST, 0, 0, mode="semi")
    with pytest.raises(ValueError, match=r"transpose must be .*\[2, 2, 3\]"):
        ta.Lattice(COST, 0, 0, transpose=COST)
    with pytest.raises(ValueError, match="not both 0"):
        ta.Lattice.from_moves({PAIR: COST, (0, 0): 1.0})
    with pytest.raises(ValueError, match=r"moves\[2, 1\] must be"):
        ta.Lattice.from_moves({PAIR: COST, (2, 1): COST})
    with pytest.raises(ValueError, match="k must be at least 1"):
        ta.Lattice(COST, 0, 0).topk(0)
    with pytest.raises(ValueError, match=r"paths must have steps \[1, "):
        ta.Lattice(COST[:1], 0, 0).log_prob(ta.Lattice(COST, 0, 0).best())


def test_log_prob_of_a_path_from_another_lattice():
    pair = torch.tensor([[[-9.0, -9, -9, 1], [-9, -9, -9, -9]]])
    path = ta.Lattice(pair, -1, -1).best()
    assert ta.Lattice(pair, -2, -2).log_prob(path).isfinite()
    for options in {"band": 0}, {"mode": "local"}, {"target_lengths": [3]}:
        assert ta.Lattice(pair, -1, -1, **options).log_prob(path) == -math.inf


def test_samples_follow_their_generator():
    lattice = ta.Lattice(torch.randn(2, 6, 6), -1, -1)
    state = torch.get_rng_state()
    a, b, c = (lattice.sample(9, torch.Generator().manual_seed(seed)).steps for seed in (1, 1, 2))
    assert torch.equal(a, b)
    assert not torch.equal(a, c)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.large
def test_small_differences_of_large_sums_survive_float32():
    cost = 1000 * torch.rand(1, 200, 200)
    temperature = torch.tensor(0.01, requires_grad=True)
    value = ta.soft_edit_distance(cost, 500, 500, temperature=temperature)
    value.backward()
    lattice = ta.Lattice(-cost, -500, -500, temperature=0.01)
    exact = ta.Lattice(-cost.double(), -500, -500, temperature=0.01)
    assert value.dtype == torch.float32
    assert_close(temperature.grad, -exact.entropy()[0].float(), rtol=0, atol=1e-5)
    assert_close(lattice.log_prob(lattice.best()), exact.log_prob(lattice.best()).float())


@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (1, 1), (9, 20)])
@pytest.mark.parametrize("temperature", [0, 1])
def test_nan_anywhere_in_a_pair_gives_nan(shape, temperature):
    cost = torch.zeros(math.prod(shape), *shape)
    cost.flatten(1).fill_diagonal_(math.nan)
    for distance in ta.soft_dtw, ta.soft_edit_distance:
        assert distance(cost, temperature=temperature).isnan().all()
    for gap in "delete", "insert":
        value = ta.soft_edit_distance(
            torch.zeros(1, *shape), temperature=temperature, **{gap: math.nan}
        )
        assert value.isnan().all()


def test_a_traced_graph_holds_the_sweep():
    x = torch.rand(1, 4, 5, requires_grad=True)
    graph = make_fx(lambda x: ta.soft_edit_distance(x))(x)
    assert_close(graph(2 * x.detach()), ta.soft_edit_distance(2 * x.detach()))


@pytest.mark.parametrize(
    ("moves", "options", "message"),
    [
        ([ta.Move((0, 0))], {}, "not both 0"),
        ([ta.Move((1, 1)), ta.Move((1, 0), origin="typo")], {}, "leads to the state 'typo'"),
        ([ta.Move((1, 1), origin="a", to="a")], {}, "leaves the start state, 0"),
        ([ta.Move((1, 1))], {"ends": [1]}, "ends must be some of the states"),
        ([ta.Move((1, 1), "a")], {"spans": {"b": (1, 1)}}, "'b', which no move reads"),
    ],
)
def test_a_recurrence_names_its_mistake(moves, options, message):
    with pytest.raises(ValueError, match=message):
        ta.Recurrence(moves, **options)


@pytest.mark.parametrize("temperature", [0, 0.7])
def test_a_score_that_a_move_lists_twice_counts_twice(backend, temperature):
    """Symmetric DTW, against the same with a second name for the score."""

    def results(second):
        moves = [ta.Move((1, 1), ("cell", second)), *(ta.Move(x, "cell") for x in ((1, 0), (0, 1)))]
        rules = ta.Recurrence(moves, spans={"cell": (1, 1), second: (1, 1)})
        scores = {"cell": cell, second: cell}
        value = ta.Lattice.from_recurrence(rules, scores, temperature=temperature).log_partition()
        (first,) = torch.autograd.grad(value.sum(), cell, create_graph=bool(temperature))
        return value, first, temperature and torch.autograd.grad(first.square().sum(), cell)

    cell = torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True)
    assert_close(results("cell"), results("again"))


def test_a_huge_band_allows_every_path(backend):
    scores = torch.randn(2, 4, 4)
    free, banded = (ta.Lattice(scores, -1, -1, band=x) for x in (None, 2**60))
    assert_close(banded.log_prob(free.best()), free.log_prob(free.best()))


def test_all_pairs_take_any_single_number_as_the_band():
    source, target = torch.randn(2, 6, 3), torch.randn(3, 7, 3)
    expected = ta.dtw(source, target, band=1, all_pairs=True)
    for band in torch.tensor(1), np.int64(1):
        assert_close(ta.dtw(source, target, band=band, all_pairs=True), expected)
    with pytest.raises(ValueError, match="one number"):
        ta.dtw(source, target, band=[1, 2], all_pairs=True)
