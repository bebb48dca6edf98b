"""Decoding for models of P(target | source): from a target back to its likeliest sources."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from torchalign.data.corpus.sequences import Sequences, Text, encode_sequences
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.io.limits import check_length
from torchalign.errors import InputError, examples, warn
from torchalign.kernels.specs.automata import ROOT, Automaton
from torchalign.models.decoding.alphabet import spell
from torchalign.models.decoding.lexicon import Lexicon, counted, trie
from torchalign.models.decoding.rewrite_rules import Channel, Rules, check_request
from torchalign.models.ngram.counts import START
from torchalign.models.ngram.model import NGramModel
from torchalign.models.pair_model import PairModel

LONGEST_INPUT = 100_000
"""The search takes about 13 kB for each symbol."""


class ChannelModel(PairModel):
    """A model whose alignments are monotone, so that it can be written as rules."""

    _flags = "nbest", "lexicon", "language_model"
    _empty_label = "<eps>"

    @abstractmethod
    def _rules(self) -> Rules:
        """P(target | source), up to a constant factor, in the ids of the two vocabularies."""

    def decode(
        self,
        targets: Iterable[Text],
        nbest: int = 1,
        *,
        lexicon: Lexicon | None = None,
        language_model: NGramModel | None = None,
    ) -> list[list[tuple[str, float]]]:
        """Find the sources with the highest P(source) × P(target | source).

        The search runs on the CPU, and needs a ``lexicon`` or a ``language_model`` for P(source).

        Args:
            targets: the observed strings.
            nbest: the most results for each input.
            lexicon: the sources that are allowed, perhaps with counts.
            language_model: an `NGramModel` over the sources' symbols, for an open vocabulary.

        Returns:
            For each target, a list of (source, log-probability), best first. The probabilities are
            shares among the candidates that the search found. A target that leads to no source is
            given back with ``-inf``, and a warning.

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot"), ("toast", "tost")])
        >>> model.decode(["kost"], lexicon={"coast": 3, "toast": 5})[0][0][0]
        'coast'
        """
        check_request(targets, nbest)
        targets, rules = [*targets], self._rules()
        prior, root, symbols = self._prior(lexicon, language_model)
        ids = symbols.lookup(self.source_symbols).numpy()
        writes = ids[rules.intended]
        usable = (writes < len(symbols)).all(1)
        rules = Rules(writes[usable], rules.observed[usable], rules.logs[usable])
        channel, glue = Channel(rules), self._joiner("source")
        _, observed, offsets = self._observed(targets)
        results: list[list[tuple[str, float]]] = [[] for _ in targets]
        least = np.full(len(targets), -np.inf)
        for chosen, found in channel.search(observed, offsets, prior, root, nbest, least):
            totals = np.logaddexp.reduce(found.scores, 1)
            for b, rank in zip(*np.nonzero(found.scores[:, :nbest] > -np.inf), strict=True):
                written = found.symbols[b, rank]
                text = glue.join(symbols.symbols[k] for k in written[written > 0].tolist())
                results[chosen[b]].append((text, float(found.scores[b, rank] - totals[b])))
        for k in np.flatnonzero(np.diff(offsets) == 0).tolist():
            results[k] = [] if len(targets[k]) else [("", 0.0)]
        lost = {k: targets[k] for k, ranked in enumerate(results) if not ranked}
        if lost:
            message = "inputs that lead to no source are left as they are"
            warn(f"{message} {examples(lost.values())}")
        for k, x in lost.items():
            results[k] = [(x if isinstance(x, str) else self._joiner("target").join(x), -np.inf)]
        return results

    def _joiner(self, side: str) -> str:
        return " " * (getattr(self, f"{side}_units") == "word")

    def _prior(
        self, lexicon: Lexicon | None, model: NGramModel | None
    ) -> tuple[Automaton, int, Vocabulary]:
        if (lexicon is None) == (model is None):
            raise InputError(
                f"a model of the kind {self.kind} decodes with a lexicon or a language model: "
                "give one of the two"
            )
        if lexicon is None:
            if not isinstance(model, NGramModel) or model.units != self.source_units:
                raise InputError(
                    f"the language model must be an NGramModel with units={self.source_units!r}, "
                    f"not {model!r}"
                )
            return model._automaton, START, model._symbols
        counts = counted(lexicon)
        words, known = encode_sequences(counts, self.source_units), self._vocabulary("source").ids
        if unseen := [x for x in words.vocabulary.symbols if x not in known]:
            message = "words with symbols that no source had in training cannot be found"
            warn(f"{message} {examples(unseen)}", stacklevel=3)
        logs = np.log([*counts.values()])
        return trie(words, logs - np.logaddexp.reduce(logs))[0], ROOT, words.vocabulary

    def _observed(self, targets: list[Text]) -> Sequences:
        known, words = self._vocabulary("target"), self.target_units == "word"
        sizes = (len(x.split() if words and isinstance(x, str) else x) for x in targets)
        check_length("an input", max(sizes, default=0), LONGEST_INPUT, "Split it")
        if self.target_units == "char" and all(isinstance(x, str) for x in targets):
            spelt = spell(map(str, targets), known.ids, phrases=False)
            targets = [[known.symbols[k] for part in parts for k in part] for parts in spelt]
        encoded = encode_sequences(targets, self.target_units)
        if unseen := [x for x in encoded.vocabulary.symbols if x not in known.ids]:
            warn(f"target symbols not seen in training {examples(unseen)}", stacklevel=3)
        return encoded.in_vocabulary(known)
