"""The word aligner."""

import copy
import os
import zlib
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus, Pairs
from torchalign.data.corpus.reading import warn_if_unsplit
from torchalign.data.io.layout import PathLike
from torchalign.errors import (
    DataError,
    InputError,
    choose,
    on_command_line,
    option,
    warn,
    whole_number,
)
from torchalign.models.pair_model import PairModel
from torchalign.models.translation import prior
from torchalign.models.translation.agreement import Agreement
from torchalign.models.translation.cascade import Cascade, unexplained
from torchalign.models.translation.choosing import Aligned, aligned_blocks, posteriors_of
from torchalign.models.translation.classes import Given, listed
from torchalign.models.translation.cooccurrence import training_limit
from torchalign.models.translation.directed import Directed
from torchalign.models.translation.encoder import Encoder, encoder
from torchalign.models.translation.method import OUTPUTS, SIDES, Method
from torchalign.models.translation.settings import MODELS, MOST_CLASSES, Settings
from torchalign.models.translation.table import TranslationTable
from torchalign.process_group import ProcessGroup
from torchalign.training import em


class WordAligner(PairModel):
    """Learns which words of parallel sentences translate each other.

    Sentences are lists of tokens, or strings, which are split at ASCII white space. A setting that
    is None takes the model's own default.

    Args:
        model: ``"agreement"`` trains two HMMs to agree, and is the most accurate. ``"ibm1"`` to
            ``"ibm5"``, ``"fast_align"`` and ``"hmm"`` are the classical models.
        schedule: the stages of training and their iterations, as in ``"ibm1:5,hmm:5"``.
        symmetrize: how links are chosen. ``"posterior"`` keeps those whose mean probability in the
            two directions is above ``threshold``. ``"forward"`` gives each target word its best
            link, and ``"reverse"`` each source word. The methods of `symmetrize` combine those two.
        threshold: lower gives more links.
        null: the probability that a word translates none. Models 1 and 2 only ask if it is 0.
            Models 3 and 4 learn how often NULL inserts a word, up to half of this.
        concentration: of a Dirichlet prior on translations, for variational Bayes; 0 for plain EM.
        tension: how strongly fast_align's prior favours the diagonal at first.
        learn_tension: whether training adjusts it.
        prune: probabilities below this leave the table or, under agreement, counts.
        max_fertility: the most words that one word gives, in Models 3 to 5.
        classes: how many word classes Models 4 and 5 induce for each side.
        raw: split strings as `split_words` does.

    >>> import torchalign as ta
    >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
    >>> ta.WordAligner().fit(pairs).align([("a cat", "un chat")])
    [[(0, 0), (1, 1)]]
    """

    kind = "words"
    _flags: ClassVar[tuple[str, ...]] = "symmetrize", "threshold", "probabilities", "scores", "plot"
    _flags += "save_dictionary", "raw", "embeddings"
    _formats = "links", "a3", "jsonl"
    _encoder: Encoder | None = None

    def __init__(
        self,
        model: str = "agreement",
        *,
        schedule: str | None = None,
        symmetrize: str | None = None,
        threshold: float = 0.5,
        null: float | None = None,
        concentration: float | None = None,
        tension: float = 4.0,
        learn_tension: bool = True,
        prune: float = 1e-7,
        max_fertility: int = 9,
        classes: int = 50,
        raw: bool = False,
    ) -> None:
        super().__init__("word", "word")
        own = MODELS[choose("model", model, MODELS)]
        self._settings = Settings(
            model,
            own.schedule if schedule is None else schedule,
            own.symmetrize if symmetrize is None else symmetrize,
            float(threshold),
            float(own.null if null is None else null),
            float(own.concentration if concentration is None else concentration),
            float(tension),
            bool(learn_tension),
            float(prune),
            whole_number("max_fertility", max_fertility, 1, 100),
            whole_number("classes", classes, 1, MOST_CLASSES),
            bool(raw),
        )
        if raw:
            self.source_units = self.target_units = "raw"

    @property
    def settings(self) -> dict[str, Any]:
        return asdict(self._settings)

    @property
    def table(self) -> Tensor:
        """A sparse [source words, target words] copy of t(target word | source word)."""
        return self._table("forward").sparse(len(self.source_symbols), len(self.target_symbols))

    @property
    def iterations(self) -> list[tuple[str, float, int]]:
        """For each iteration: its stage, its perplexity, and the table's entries after it."""
        self._require_fit()
        stages, entries = self._parameters["iterations"].T.tolist()
        names = [self._settings.stages[k][0] for k in stages]
        return list(zip(names, self.perplexities, entries, strict=True))

    def fit(
        self,
        pairs: Pairs,
        iterations: int | None = None,
        *,
        tolerance: float = 1e-6,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        source_classes: Given | None = None,
        target_classes: Given | None = None,
        dictionary: prior.Dictionary | None = None,
        links: prior.KnownLinks | None = None,
        init: "WordAligner | PathLike | None" = None,
    ) -> Self:
        """Train on (source, target) pairs of sentences.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.
            iterations: the iterations of the schedule's last stage, in place of the number that it
                gives.
            tolerance: end a stage once the log-likelihood changes by less than this fraction.
            checkpoint: a folder in which to keep the state after each iteration.
            resume: go on from the state there.
            source_classes: for Models 4 and 5, in place of induced ones: a mapping from words to
                the names of their classes, or a file of ``word<TAB>class``.
            target_classes: the same for the target words.
            dictionary: known translations: a mapping from a word to one or several, pairs that may
                go on with a weight from 0 to 1, or a file of them.
            links: the known links (i, j) of each of the first pairs, or a file of them.
            init: a trained aligner to go on from, or its file. It may be this one. The result
                knows what that one knew, as if both corpora had been trained on together.

        Returns:
            The aligner itself.

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> ta.WordAligner().fit(pairs, dictionary={"cat": "chat"}).top("cat", 1)[0][0]
        'chat'
        """
        corpus = self._encode(pairs)
        if corpus is not pairs and not self._settings.raw:
            sample = range(0, len(corpus), len(corpus) // 200 + 1)
            sides = corpus.source, corpus.target
            warn_if_unsplit("", *([" ".join(x.symbols(k)) for k in sample] for x in sides))
        options = iterations, tolerance, checkpoint, resume, source_classes, target_classes
        with self._unchanged_on_error():
            self._fit(corpus, *options, dictionary, links, init)
        self._warn_of_unexplained(
            sum(ProcessGroup(*corpus.shard).collect(self._unexplained(corpus)))
        )
        return self

    def align(
        self,
        pairs: Pairs,
        *,
        probabilities: bool = False,
        symmetrize: str | None = None,
        threshold: float | None = None,
        embeddings: Any = None,
    ) -> list[list[tuple]]:
        """Link the words of sentence pairs. They may have words that training never saw.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.
            probabilities: give each link's probability too.
            symmetrize: how links are chosen, in place of the model's own setting.
            threshold: the least probability of a link, in place of the model's own setting.
            embeddings: a multilingual text encoder, as further evidence: its name or folder, a
                ``(model, tokenizer)`` of transformers, or a ``SentenceTransformer``.

        Returns:
            For each pair, its sorted links (source position, target position), perhaps each with
            its probability.

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> ta.WordAligner().fit(pairs).align([("a cat", "un chat")])
        [[(0, 0), (1, 1)]]
        """
        corpus, model = self._encode(pairs), self._choosing(symmetrize, threshold, None, embeddings)
        found = [x for block in model._aligned(corpus) for x in block.links.lists(probabilities)]
        model._warn_of_unexplained(model._unexplained(corpus))
        return found

    def score(self, pairs: Pairs) -> Tensor:
        """How much likelier each side's words are, once the other side is given.

        The score is log(P(outputs | inputs) / P(outputs)) per output word, averaged over the
        model's directions. Translations score above 0 and unrelated sentences below, at any length.
        The classical models learn their corpus by heart, so there their scores only rank pairs.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            [pairs], in nats per word.

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> aligner = ta.WordAligner().fit(pairs)
        >>> aligner.score([("a cat", "un chat"), ("a cat", "le chien")]).argmax()
        tensor(0)
        """
        corpus, none = self._encode(pairs), torch.zeros(0, dtype=self._dtype, device=self.device)
        self._warn_of_unexplained(self._unexplained(corpus))
        return torch.cat([none, *(block.scores for block in self._aligned(corpus))])

    def posteriors(self, pairs: Pairs, *, embeddings: Any = None) -> list[Tensor]:
        """The probability of every possible link, from which `align` chooses.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.
            embeddings: a multilingual text encoder, as in `align`.

        Returns:
            For each pair, a tensor [source words, target words].

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> ta.WordAligner().fit(pairs).posteriors(pairs)[0].round()
        tensor([[1., 0.],
                [0., 1.]])
        """
        corpus, model = self._encode(pairs), self._choosing(None, None, None, embeddings)
        self._warn_of_unexplained(self._unexplained(corpus))
        return posteriors_of(self._method(), corpus, model._encoder)

    def dictionary(self, least: float = 0.01, *, counts: bool = False) -> Iterator[tuple[Any, ...]]:
        """The word translations that the model has learned.

        Args:
            least: leave out entries whose t(target | source) is lower.
            counts: end each entry with how often training linked the two words. The classical
                models estimate that.

        Returns:
            An iterator of (source, target, t(target | source), t(source | target)). They are
            grouped by source word, best first.

        >>> import torchalign as ta
        >>> next(ta.WordAligner("ibm1").fit([("dog", "chien")] * 3).dictionary(counts=True))
        ('dog', 'chien', 1.0, 1.0, 3.0)
        """
        more = [self._table("reverse").probs, *([self._method().links()] if counts else [])]
        return self._table("forward").entries(least, self.source_symbols, self.target_symbols, more)

    def fertilities(self, word: str) -> Tensor:
        """How many target words a source word tends to give.

        Models 3 to 5 learn this, in the forward direction.

        Args:
            word: a source word. A new one gets the fertilities of the average word.

        Returns:
            [1 + max_fertility], the probabilities of 0, 1, 2 and more target words.

        >>> import torchalign as ta
        >>> pairs = [("not", "ne pas"), ("I", "je"), ("I know", "je sais")] * 100
        >>> int(ta.WordAligner("ibm3").fit(pairs).fertilities("not").argmax())
        2
        """
        index = int(self._vocabulary("source").lookup([word]))
        if "forward_fertilities" not in self._parameters:
            raise InputError("only ibm3, ibm4 and ibm5, trained forward, have fertilities")
        return self._parameters["forward_fertilities"][index].clone()

    def _shown_settings(self) -> dict[str, Any]:
        return {name: x for name, x in self.settings.items() if name not in self._settings.unused}

    def _training_report(self) -> Iterator[str]:
        yield "\niteration\tstage\tperplexity\tentries"
        for k, (stage, perplexity, size) in enumerate(self.iterations, 1):
            yield f"{k}\t{stage}\t{perplexity:.5g}\t{size}"

    def _table_line(self, symbol: str, top: int) -> str:
        line = super()._table_line(symbol, top)
        if "forward_fertilities" not in self._parameters:
            return line
        if not symbol:
            return f"{line}\t| follows a word: {float(self._parameters['forward_insertion']):.4f}"
        probs = enumerate(self.fertilities(symbol).tolist())
        return f"{line}\t| fertility " + ", ".join(f"{k}: {p:.2f}" for k, p in probs if p >= 0.005)

    def _unexplained(self, corpus: Corpus) -> int:
        return unexplained(corpus, self._settings)

    def _warn_of_unexplained(self, count: int) -> None:
        if count:
            warn(
                f"pairs too unequal in length for a max_fertility of {self._settings.max_fertility}"
                f" keep the links and scores of {self._settings.seed_model} ({count:,} of them)",
                stacklevel=3,
            )

    def _choosing(
        self, how: str | None, least: float | None, raw: bool | None = None, embeddings: Any = None
    ) -> Self:
        """A model with the same tables, which chooses its links or splits words in another way."""
        other = copy.copy(self)
        other._settings = self._settings.choosing(how, least)
        if raw is not None:
            other.source_units = other.target_units = "raw" if raw else "word"
        if embeddings is not None:
            other._encoder = encoder(embeddings, self.device, self)
        return other

    def _fit(
        self,
        pairs: Pairs,
        iterations: int | None = None,
        tolerance: float = 1e-6,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        source_classes: Given | None = None,
        target_classes: Given | None = None,
        dictionary: prior.Dictionary | None = None,
        links: prior.KnownLinks | None = None,
        init: "WordAligner | PathLike | None" = None,
    ) -> Method:
        schedule = self._settings.stages
        if iterations is not None:
            schedule[-1] = schedule[-1][0], iterations
        corpus = self._training_corpus(pairs, schedule[-1][1], tolerance)
        if not corpus.whole.two_sided:
            raise DataError("there is nothing to train on: no pair has words on both sides")
        earlier = None if init is None else _trained(init)._method()
        known = prior.gathered(corpus, earlier.counted() if earlier else None, dictionary, links)
        counts, parts = None, [x for x in known.values() if x is not None]
        if parts:
            corpus, counts = prior.combined(corpus, parts)
        given = {
            f"{side}_classes": listed(corpus, side, x).to(self.device)
            for side, x in zip(SIDES, (source_classes, target_classes), strict=True)
            if x is not None
        }
        if given and not self._settings.has_classes:
            warn("word classes have no effect without ibm4 or ibm5", stacklevel=3)
            given = {}
        self._start(corpus, {"target_counts": self._counts(corpus, 1), **given})
        symbols = dict(zip(SIDES, corpus.whole.symbols, strict=True))
        self._events = sum(symbols[OUTPUTS[x]] for x in self._settings.directions)
        method = self._method()
        most = training_limit(corpus, method.entry_bytes, checkpoint if resume else None)
        method.prepare(corpus, most, counts)
        if earlier is not None:
            method.go_on_from(earlier)
        stages = [em.Stage(partial(method.stage, name), count, name) for name, count in schedule]
        options: dict[str, Any] = {"tolerance": tolerance, "most_entries": most}
        options |= {f"the checksum of the {name}": x and x.checksum() for name, x in known.items()}
        options |= {
            f"the checksum of the {side} classes": zlib.crc32(x.cpu().numpy().data)
            for side in SIDES
            if (x := self._parameters.get(f"{side}_classes")) is not None
        }
        record = self._train(
            corpus, stages, method.data, checkpoint, resume, method.stateful, **options
        )
        method.end()
        sizes = torch.tensor([(x.stage, x.entries) for x in record], device=self.device)
        self._parameters["iterations"] = sizes.long().view(-1, 2)
        return method

    def _fit_aligned(self, corpus: Corpus, **options: Any) -> Iterator[Aligned]:
        """What `fit` and then `_aligned` give, without finding the corpus's cells twice."""
        return aligned_blocks(self._fit(corpus, **options), corpus, None, trained=True)

    def _aligned(self, pairs: Pairs) -> Iterator[Aligned]:
        corpus, method = self._encode(pairs), self._method()
        prior.warn_if_reversed(corpus, [self._vocabulary(x).ids for x in SIDES])
        return aligned_blocks(method, corpus, self._encoder, trained=False)

    def _method(self) -> Method:
        self._require_fit()
        classical = Cascade if self._settings.has_fertilities else Directed
        kind = Agreement if self._settings.model == "agreement" else classical
        return kind(self._settings, self._parameters, self._vocabularies, self._dtype)

    def _table(self, direction: str) -> TranslationTable:
        weights = self._method().weights(direction)
        table = TranslationTable(self._parameters["keys"], weights)
        if self._settings.model == "agreement" or direction not in self._settings.directions:
            table = table._replace(probs=torch.empty_like(weights))
            words = max(map(len, self._vocabularies.values()))
            table.normalise(weights, words, direction == "reverse")
        return table

    def _row(self, given: str) -> tuple[Tensor, Tensor]:
        index = int(self._vocabulary("source").lookup([given]))
        if index == 0 and (null := self._parameters.get("forward_null")) is not None:
            return torch.arange(1, len(null), device=self.device), null[1:]
        weights = self._method().weights("forward")
        table = TranslationTable(self._parameters["keys"], weights)
        ids, probs = table.row(index, len(self.target_symbols))
        return ids, probs if "forward_probs" in self._parameters else probs / probs.sum()

    def _check(self) -> None:
        super()._check()
        self._method().check(len(self.history))


def _trained(init: Any) -> WordAligner:
    from torchalign.models.loading import load

    model = load(init) if isinstance(init, str | os.PathLike) else init
    if not isinstance(model, WordAligner):
        kind = (
            "come from word-align or train words" if on_command_line.get() else "be a WordAligner"
        )
        raise InputError(f"{option('init')} must {kind}, but is {model!r:.60}")
    model._require_fit()
    return model
