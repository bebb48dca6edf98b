"""Weights of sequences, and fixed tables."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from torch.testing import assert_close

import torchalign as ta
from tests.cli.conftest import run as run
from tests.training.conftest import start as start
from tests.training.test_ranks import launch, succeed

NAMES = "start", "transition", "emission"
rng = np.random.default_rng(0)
FIRST = rng.dirichlet([1] * 3), rng.dirichlet([1] * 3, 3), rng.dirichlet([1] * 5, 3)
DATA = [rng.integers(0, 5, n).tolist() for n in rng.integers(1, 20, 21)]
LABELS = [rng.integers(0, 3, len(x)).tolist() for x in DATA]
WEIGHTS = rng.integers(0, 4, len(DATA)).tolist()


def given():
    return ta.HMM.from_tables(*FIRST)


def assert_same(found, expected, precision=1e-10):
    assert (found.states, found.symbols) == (expected.states, expected.symbols)
    assert found.history == pytest.approx(expected.history, rel=precision)
    assert found.perplexities == pytest.approx(expected.perplexities, rel=10 * precision)
    for name in NAMES:
        x, y = (getattr(x, name).cpu() for x in (found, expected))
        assert_close(x, y, rtol=100 * precision, atol=precision)


@pytest.mark.parametrize("make", [given, partial(ta.HMM, 3)])
@pytest.mark.parametrize("way", [{}, {"hard": True}, {"restarts": 2, "smoothing": 0.5}, None])
def test_a_weight_is_so_many_copies(backend, precision, make, way):
    data, labels = (
        [[7, 1], [8], *DATA],
        [[0, 1], [5], *LABELS],
    )  # with symbols and a state of their own
    weights = [2, 0, *WEIGHTS]

    def fit(order, **more):
        options = {"labels": [labels[k] for k in order]} if way is None else way
        return make().fit([data[k] for k in order], 3, tolerance=0, **options, **more)

    places = np.arange(len(data))
    assert_same(fit(places, weights=weights), fit(places.repeat(weights)), 100 * precision)


@pytest.mark.parametrize("scale", [1e-60, 0.37, 1e60])
def test_only_the_ratios_of_weights_matter(backend, precision, tmp_path, scale):
    plain = given().fit(DATA, 2, weights=iter(WEIGHTS))
    given().fit(DATA, 2, weights=torch.tensor(WEIGHTS).double() * scale).save(tmp_path / "model")
    scaled = ta.load(tmp_path / "model")
    assert_close(scaled.emission, plain.emission, rtol=100 * precision, atol=precision)
    assert scaled.perplexities == pytest.approx(plain.perplexities)


@pytest.mark.parametrize("learned", ["st", "se", "te", "s", "t", "e"])
def test_fixed_tables_as_in_hmmlearn(learned):
    peer = CategoricalHMM(3, n_iter=4, tol=0, params=learned, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = FIRST
    peer.fit(np.concatenate(DATA)[:, None], [*map(len, DATA)])
    ours = given().fit(DATA, 4, fixed=[x for x in NAMES if x[0] not in learned], tolerance=0)
    assert ours.history == pytest.approx([*peer.monitor_.history])
    for name, x in zip(NAMES, (peer.startprob_, peer.transmat_, peer.emissionprob_), strict=True):
        np.testing.assert_allclose(getattr(ours, name), x, 1e-9)


@pytest.mark.parametrize("fixed", NAMES)
@pytest.mark.parametrize("way", [{"hard": True}, {"restarts": 4}, {"labels": LABELS}])
def test_only_a_fixed_table_stays(fixed, way):
    found = given().fit(DATA, 3, fixed=fixed, smoothing=1, **way)
    assert [x for x in NAMES if torch.equal(getattr(found, x), getattr(given(), x))] == [fixed]


def test_labels_are_counted_in_the_order_of_the_fixed_tables():
    def fit(fixed):
        model = ta.HMM.from_tables([1, 0], [[1, 0]] * 2, [[1, 0]] * 2, states="XY", symbols="ab")
        return model.fit(["c b a"], labels=["Y Y X"], smoothing=0, fixed=fixed)

    assert fit("start").emission.tolist() == [[1, 0, 0], [0, 0.5, 0.5]]
    assert (fit("emission").start.tolist(), fit("emission").symbols) == ([0, 1], ("a", "b"))


@pytest.mark.parametrize("hard", [False, True])
def test_a_fixed_emission_table_gets_no_new_symbols(hard):
    with pytest.warns(UserWarning, match="never emitted .*'9'"):
        found = given().fit([[9, 1, 9], *DATA], fixed="emission", hard=hard)
    assert torch.equal(found.emission, given().emission) and np.isfinite(found.history).all()


@pytest.mark.parametrize("change", [{"weights": WEIGHTS[::-1]}, {"weights": None}, {"fixed": ()}])
def test_resuming_needs_the_same_weights_and_fixed_tables(tmp_path, change):
    options = {"weights": WEIGHTS, "fixed": "start", "restarts": 2, "checkpoint": tmp_path}
    expected = given().fit(DATA, 2, **options)
    assert_same(given().fit(DATA, 2, resume=True, **options), expected)
    with pytest.raises(ta.InputError, match=f"cannot resume.*{next(iter(change))}"):
        given().fit(DATA, 2, resume=True, **options | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1]}, "2 sequences but 1 weights"),
        ({"weights": [1, -1]}, "sequence 2 has -1"),
        ({"weights": [float("nan"), 1]}, "sequence 1 has nan"),
        ({"weights": [[1, 1]]}, "shape"),
        ({"weights": ["a", "b"]}, "must be numbers"),
        ({"weights": [0, 0]}, "a weight above 0"),
        ({"fixed": ["emissions"]}, "Did you mean 'emission'"),
        ({"fixed": "start", "labels": ["0", "Z"]}, "no state for labels .*'Z'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ta.InputError, match=message):
        given().fit(["0", "1"], **options)


def test_the_flag(run):
    Path("text").write_text("0 1 2\n3 4 4\n")
    given().save("first")
    run("train hmm text --init first --fixed start --fixed emission -o model")
    assert_same(ta.load("model"), given().fit(["0 1 2", "3 4 4"], fixed=["start", "emission"]))
    assert "--init" in run("train hmm text --states 2 --fixed start -o x", fails=True).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_ranks_take_their_own_weights(run, start):
    script = f"""if True:
        import torch.distributed as dist, torchalign as ta
        dist.init_process_group("gloo")
        corpus = ta.read_corpus("text", shard=True)
        assert corpus.shard.ranks == 2
        ta.HMM(3).fit(corpus, 3, weights={WEIGHTS}).save(f"model{{dist.get_rank()}}")
    """
    Path("text").write_text("".join("x ||| " + " ".join(map(str, x)) + "\n" for x in DATA))
    succeed(launch(start, 2, "-c", script))
    assert_same(ta.load("model1"), ta.HMM(3).fit(DATA, 3, weights=WEIGHTS))


@pytest.mark.slow
@pytest.mark.parametrize("hard", [False, True])
def test_on_a_gpu_an_e_step_does_not_wait(gpu, hard):
    from tests.kernels.cuda import counting

    def fit(device):
        return given().to(device).fit(DATA, 3, weights=WEIGHTS, fixed="emission", hard=hard)

    fit("cuda")
    model, steps = counting.of_steps(gpu, partial(fit, "cuda"), 1)
    assert steps and all(x.kernels and x.waits == 0 and whole.waits <= 2 for x, whole in steps)
    assert_same(model, fit("cpu"), 1e-5)
