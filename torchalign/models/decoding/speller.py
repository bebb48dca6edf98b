"""Spelling correction by the noisy channel (Kernighan, Church and Gale, 1990)."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, pairwise, starmap
from typing import Any, Self

import numpy as np
import torch

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.formats.tables import read_texts
from torchalign.data.io.blocks import in_blocks
from torchalign.errors import DataError, InputError, examples, warn
from torchalign.models.base import Model
from torchalign.models.decoding import error_model, running_text, unsupervised
from torchalign.models.decoding.candidates import AS_TYPED, WordList
from torchalign.models.decoding.context import Candidates, Line, best_choices, best_texts
from torchalign.models.decoding.lexicon import LONGEST_WORD, Lexicon, counted
from torchalign.models.decoding.rewrite_rules import Channel, Rules, check_request
from torchalign.models.decoding.spacing import Spacing
from torchalign.models.display import OVERVIEW_SYMBOLS
from torchalign.models.ngram.model import NGramModel
from torchalign.terminal import visible
from torchalign.training import em

SUSPECTED = -20.0
"""The log-odds that a word which is given to `decode`, and which the list lacks, is right."""
IN_CONTEXT = 5
"""The candidates for each word among which a language model chooses."""


class Speller(Model):
    """Corrects typos to the word with the highest P(word) × P(typo | word). It runs on the CPU.

    With a word list it works at once. `fit` teaches it the mistakes that people make.

    Args:
        lexicon: the right words, perhaps with counts, or a word list's path. Without it, `fit`
            makes a list from its data.

    >>> import torchalign as ta
    >>> speller = ta.Speller({"the": 900, "ten": 30, "cat": 20, "sleeps": 5})
    >>> speller.decode(["teh"])[0][0][0]
    'the'
    >>> speller.correct("Teh cat  SLEPES!")
    'The cat  SLEEPS!'
    """

    kind = "speller"
    _flags = "nbest", "lexicon", "language_model", "text", "keep_spaces"
    _portable = False

    def __init__(self, lexicon: Lexicon | None = None) -> None:
        super().__init__()
        self._given = None if lexicon is None else counted(lexicon)
        if self._given:
            listed = WordList(self._given)
            self._set(listed, error_model.guessed(listed.encoded))

    @property
    def settings(self) -> dict[str, Any]:
        return {}

    @property
    def lexicon(self) -> dict[str, float]:
        """The words that it knows, with their counts."""
        self._require_fit()
        words, counts = self._vocabularies["words"].symbols[1:], self._parameters["counts"]
        return dict(zip(words, counts.tolist(), strict=True))

    def fit(
        self,
        data: Iterable[tuple[str, str]] | Iterable[str],
        iterations: int = 4,
        *,
        tolerance: float = 1e-3,
    ) -> Self:
        """Learn which mistakes people make, in place of anything learned before.

        A speller that has no word list takes the corrections, or the text's frequent words. One
        that was loaded from a file keeps the list that it was saved with.

        Args:
            data: (typo, correction) pairs; or strings, which are misspellings or lines of text.
                From strings, EM learns by the words that the list lacks.
            iterations: the most iterations of EM. Pairs need none.
            tolerance: stop once its log-likelihood changes by less than this fraction of itself.

        Returns:
            The speller itself.

        >>> import torchalign as ta
        >>> pairs = [("fone", "phone"), ("foto", "photo"), ("frase", "phrase")]
        >>> ta.Speller(["phase", "case"]).fit(pairs).decode(["fase"])[0][0][0]
        'phase'
        """
        em.check(iterations, tolerance)
        if isinstance(data, str):
            raise TypeError("expected pairs or lines of text, but got one string")
        if isinstance(data, Corpus):
            data = data._as_strings()
        rest = iter(data)
        head = [*islice(rest, 1)]
        items: Iterable[Any] = chain(head, rest)
        if head and isinstance(head[0], str):
            self._fit_text(unsupervised.count_words(items), iterations, tolerance)
        else:
            self._fit_pairs([*items])
        return self

    def decode(
        self,
        words: Iterable[str],
        nbest: int = 1,
        *,
        lexicon: Lexicon | None = None,
        language_model: NGramModel | None = None,
    ) -> list[Candidates]:
        """Suggest corrections for words that may be mistyped.

        Capitals and punctuation are kept. Unknown letters are read as the nearest known ones, with
        a warning. The parts of a phrase or a compound are corrected one by one.

        Args:
            words: the suspected typos.
            nbest: the most results for each input.
            lexicon: words to use in place of its own.
            language_model: an `NGramModel` over words, to choose by the other parts of a phrase.

        Returns:
            For each word, a list of (correction, log-probability), best first. The probabilities
            are shares among the candidates that the search found. A word of the list is its own
            best correction, and a string with no word near it comes back with ``-inf``.

        >>> import torchalign as ta
        >>> [word for word, _ in ta.Speller({"the": 900, "ten": 30}).decode(["teh"], nbest=2)[0]]
        ['the', 'ten']
        """
        check_request(words, nbest)
        _check_context(language_model)
        speller = self._with(lexicon)
        items = [*words]
        # Most items are one word, whose candidates need no further search.
        phrases = {x: speller._words_of(x) for x in items if language_model or not x.isalpha()}
        typed = (x for item in items for x, ok in phrases.get(item, [(item, True)]) if ok)
        read = speller._listed.read(typed)
        count = nbest if language_model is None else max(nbest, IN_CONTEXT)
        found, places = speller._options(read, count, SUSPECTED), speller._listed.places
        kept = (x for x, ranked in found.items() if len(ranked) == 1 and ranked[0][0] == x)
        if lost := {x: None for x in kept if read[x] not in places}:
            message = "words with no word of the list near them are left as they are"
            warn(f"{message} {examples(lost)}")
        choices = [[found[x] if ok else [(x, 0.0)] for x, ok in y] for y in phrases.values()]
        found |= zip(phrases, _ranked(choices, nbest, language_model), strict=True)
        failed = (x for x, pieces in phrases.items() if any(ok and y in lost for y, ok in pieces))
        for item in chain(lost.keys() - phrases.keys(), failed):
            found[item] = [(x, -math.inf) for x, _ in found[item]]
        return [found[item][:nbest] for item in items]

    def correct(
        self,
        text: str,
        *,
        lexicon: Lexicon | None = None,
        language_model: NGramModel | None = None,
        keep_spaces: bool = False,
    ) -> str:
        """Running text with its typos corrected, and everything else as it was.

        A missing or a stray space is a typo too. A word that the list lacks stays if it is likelier
        to be a new word or a compound. Numbers, addresses, initials, acronyms, names such as
        ``camelCase`` and words with unknown letters stay too.

        Args:
            text: one line or many.
            lexicon: words to use in place of its own.
            language_model: an `NGramModel` over words. Each line is then corrected as a whole, and
                a word of the list may be changed where its context calls for another.
            keep_spaces: never split or join words.

        Returns:
            The corrected text.

        >>> import torchalign as ta
        >>> speller = ta.Speller({"the": 900, "in": 400, "past": 30, "spelling": 5})
        >>> speller.correct("Spel ling in thepast")
        'Spelling in the past'
        """
        if not isinstance(text, str):
            raise TypeError(f"correct takes one string, not a {type(text).__name__}")
        _check_context(language_model)
        speller = self._with(lexicon)
        listed, letters = speller._listed, speller._listed.alphabet.keys()
        lines = [*running_text.proofread(text.splitlines(keepends=True), listed.has)]
        checked = {piece: None for line in lines for piece in line if piece[1] is not None}
        read = {x: listed.fold(x) for x, _ in checked if len(x) > 1}
        if foreign := [x for x, y in read.items() if not letters >= set(y)]:
            message = "words with letters that the word list lacks are left as they are"
            warn(f"{message} {examples(foreign)}")
        read = {x: y for x, y in read.items() if letters >= set(y)}
        if language_model is None:
            read = {x: y for x, y in read.items() if y not in listed.places}
        found: dict[running_text.Piece, Candidates] = {}
        for odds in running_text.PLAIN, running_text.CAPITALS, running_text.NAME:
            own = {x: y for x, y in read.items() if (x, odds) in checked}
            count = 1 if language_model is None else IN_CONTEXT
            options = speller._options(own, count, odds, running=True)
            found |= {(x, odds): ranked for x, ranked in options.items()}
        pieces = ([found.get(x) or [(x[0], 0.0)] for x in line] for line in lines)
        stretches = ([] for _ in lines) if keep_spaces else speller._spacing.stretches(lines, found)
        return "".join(best_texts(map(Line, pieces, stretches), language_model))

    def top(self, given: str, k: int = 10) -> Candidates:
        """The likeliest mistakes for some letters.

        Args:
            given: up to four letters. ``^`` and ``$`` stand for the start and the end of a word.
            k: the most entries to return.

        Returns:
            What is typed in their place, each with the weight of that rule, best first.

        >>> import torchalign as ta
        >>> pairs = [("fone", "phone"), ("foto", "photo"), ("frase", "phrase")]
        >>> "f" in dict(ta.Speller().fit(pairs).top("ph"))
        True
        """
        self._require_fit()
        letters, (intended, observed, logs) = self._vocabularies["letters"], self._rules
        ids = letters.lookup(
            re.sub(r"^\^|\$$", error_model.END, running_text.folded(given))
        ).numpy()
        if len(ids) > intended.shape[1]:
            return []
        (rows,) = np.nonzero((intended == np.pad(ids, (0, intended.shape[1] - len(ids)))).all(1))
        found = []
        for row in rows[np.argsort(-logs[rows], kind="stable")[: max(k, 0)]]:
            text = unicodedata.normalize("NFC", "".join(letters.symbols[x] for x in observed[row]))
            text = text.replace(error_model.END, "^", given.startswith("^")).replace(
                error_model.END, "$"
            )
            found.append((text, float(np.exp(logs[row]))))
        return found

    def _overview(self) -> Iterator[str]:
        yield from super()._overview()
        yield f"words: {len(self.lexicon)}\n\nWhat is typed for the commonest letters:"

    def _table_lines(self, symbols: Sequence[str], top: int) -> Iterator[str]:
        common = Counter("".join(self.lexicon).lower()).most_common(OVERVIEW_SYMBOLS)
        for symbol in symbols or sorted(x for x, _ in common):
            found = self.top("" if symbol == "<eps>" else symbol, top)
            entries = (f"{visible(x) or '<eps>'} {prob:.2g}" for x, prob in found)
            yield "\t".join([visible(symbol), *entries])

    def _decoded_lines(self, path: str, text: bool = False, **given: Any) -> Iterator[str]:
        if not text:
            given.pop("keep_spaces", None)  # `decode` always does
            return super()._decoded_lines(path, **given)
        return (self.correct("\n".join(block), **given) for block in in_blocks(read_texts(path)))

    def _fit_pairs(self, pairs: list[Any]) -> None:
        for number, pair in enumerate(pairs, 1):
            if isinstance(pair, str) or [isinstance(x, str) for x in pair] != [True, True]:
                raise TypeError(f"expected (typo, correction) pairs, but got {pair!r:.60}")
            if any(pair) and not all(0 < len(x) <= LONGEST_WORD for x in pair):
                raise DataError(
                    f"pair {number:,} needs 1 to {LONGEST_WORD} characters a side: {pair!r:.60}"
                )
        if not (pairs := [*filter(any, pairs)]):
            raise DataError("there is nothing to train on")
        if 2 * sum(y.replace(".", "").isdecimal() for _, y in pairs) > len(pairs):
            raise DataError("its corrections are numbers. Give a word list as the lexicon")
        typed, meant = ([*map(running_text.folded, side)] for side in zip(*pairs, strict=True))
        letters = dict.fromkeys(["", error_model.END, *sorted(set("".join(typed + meant)))])
        listed = WordList(self._given or counted(Counter(y for _, y in pairs)), letters)
        if sum(map(listed.has, typed)) > sum(map(listed.has, meant)):
            message = "the word list has more of the typos than of their corrections"
            warn(f"{message}: the typo must come first", stacklevel=3)
        weighted = listed.encode(meant), listed.encode(typed), np.ones(len(pairs))
        self._set(listed, error_model.learned(*weighted, error_model.guessed(listed.encoded)))

    def _fit_text(self, counts: Counter[str], iterations: int, tolerance: float) -> None:
        listed = WordList(self._given or counted(unsupervised.frequent_words(counts)))
        typos = [
            x for x in dict.fromkeys(map(running_text.folded, counts)) if x not in listed.places
        ]
        if foreign := {x: None for x in typos if not listed.letters.ids.keys() >= set(x)}:
            message = "words with letters that the word list lacks are not learned from"
            warn(f"{message} {examples([*foreign])}", stacklevel=3)
        training = unsupervised.SelfTraining(listed, [x for x in typos if x not in foreign])
        if not training.events:
            warn("no word looks like a typo, so nothing is learned", stacklevel=3)
        history = training.run(iterations if training.events else 0, tolerance)
        self._set(listed, training.rules)
        self.history, self._events = history, training.events

    def _set(self, listed: WordList, rules: Rules) -> None:
        arrays = {"counts": listed.counts, **rules._asdict()}
        self._parameters = {name: torch.from_numpy(x) for name, x in arrays.items()}
        self._vocabularies = {"words": Vocabulary(["", *listed.words]), "letters": listed.letters}
        self._clear_caches()
        self.history, self._events, self._listed = [], 0, listed

    def _with(self, lexicon: Lexicon | None) -> "Speller":
        self._require_fit()
        if lexicon is None:
            return self
        other, letters = Speller(), self._vocabularies["letters"]
        listed = WordList(counted(lexicon), letters.symbols)
        other._set(listed, error_model.widened(self._rules, len(letters), listed.encoded))
        return other

    def _words_of(self, item: str) -> list[tuple[str, bool]]:
        """Its pieces, each with whether it is a word to correct."""
        if item.isalpha():
            return [(item, True)]
        letters, pieces = self._listed.alphabet, []
        for k, chunk in enumerate(re.split(r"(\n)" if " " in letters else r"(\s+)", item)):
            before, word, after = running_text.trimmed(chunk, letters)
            parts = running_text.parts(word, self._listed.has, letters)
            pieces.append((before, False))
            for place, part in enumerate(parts):
                wordy = any(map(str.isalpha, part)) and (len(parts) == 1 or len(part) > 1)
                pieces.append((part, wordy and not (k % 2 or place % 2)))
            pieces.append((after, False))
        return [x for x in pieces if x[0]]

    def _options(
        self, read: dict[str, str], count: int, new_word: float, running: bool = False
    ) -> dict[str, Candidates]:
        """Candidates for typed words, given how each is read, with shares or (in text) scores."""
        listed = self._listed
        strings = {x: None for x in read.values() if 0 < len(x) <= LONGEST_WORD}
        words, logs = listed.suggest(self._channel, [*strings], count, new_word)
        if not running:
            logs -= np.logaddexp.reduce(logs, 1, keepdims=True)
        elif new_word == running_text.PLAIN:
            listed.favour_apostrophes([*strings], words, logs)
        valid = logs > -np.inf
        # Flat lists spare the garbage collector. The last entry is for what was not searched for.
        places, scores = [*words[valid].tolist(), AS_TYPED], [*logs[valid].tolist(), 0.0]
        spans = pairwise([0, *valid.sum(1).cumsum().tolist()])
        rows = dict(zip(strings, starmap(range, spans), strict=True))
        found = {}
        for typed, string in read.items():
            # Where a letter was read as another, the word of the list is what was meant.
            own = typed
            if string in listed.places and string != listed.fold(typed):
                own = listed.styled(listed.places[string], typed)
            found[typed] = [
                (own if places[k] == AS_TYPED else listed.styled(places[k], typed), scores[k])
                for k in rows.get(string, [-1])
            ]
        return found

    @property
    def _rules(self) -> Rules:
        return Rules(*(self._parameters[name].numpy() for name in Rules._fields))

    @cached_property
    def _listed(self) -> WordList:
        return WordList(self.lexicon, self._vocabularies["letters"].symbols)

    @cached_property
    def _channel(self) -> Channel:
        return self._listed.channel(self._rules)

    @cached_property
    def _spacing(self) -> Spacing:
        return Spacing(self._listed)

    def _check(self) -> None:
        self._given = counted(self.lexicon)  # refuses a bad list, and keeps a good one for `fit`
        letters = self._vocabularies["letters"]
        if letters.symbols[error_model.MARK :][:1] != (error_model.END,):
            raise ValueError("its letters lack the mark for the ends of a word")
        self._rules.check(len(letters), error_model.LONGEST)


def _check_context(model: NGramModel | None) -> None:
    if model is not None and (not isinstance(model, NGramModel) or model.units != "word"):
        raise InputError(f"a speller's language model is an NGramModel over words, not {model!r}")


def _ranked(
    phrases: list[list[Candidates]], nbest: int, model: NGramModel | None
) -> Iterator[Candidates]:
    for found in best_choices(phrases, nbest + IN_CONTEXT * (model is not None), model):
        total = 0.0 if model is None else np.logaddexp.reduce([log for _, log in found])
        yield [("".join(texts), float(log - total)) for texts, log in found[:nbest]]
