"""Which back ends have a kernel for each job, and which one stands in for those that do not."""

from typing import NamedTuple

BACKENDS = ("reference", "cpu", "cuda")


class Job(NamedTuple):
    module: str
    """Within each back end's package. All have the same functions."""
    backends: tuple[str, ...]
    """Those that have the module. The first serves the others."""
    description: str

    def served_by(self, backend: str) -> str:
        return backend if backend in self.backends else self.backends[0]


_CPU = ("cpu",)
JOBS = {
    "lattice": Job("lattice.engine", BACKENDS, "sums, gradients and paths of lattices"),
    "topk": Job("lattice.topk", BACKENDS, "the k best paths of lattices"),
    "paths": Job("lattice.paths", ("reference", "cuda"), "the scores of given paths"),
    "chain": Job("chain.engine", BACKENDS, "chains of hidden states"),
    "edit": Job("edit", BACKENDS, "the edit model's E step"),
    "chunks": Job("chunks", ("reference", "cuda"), "the chunk model's E step"),
    "model1": Job("word_align.model1", BACKENDS, "IBM Model 1"),
    "directed": Job("word_align.directed", BACKENDS, "Model 2, fast_align and the HMM aligner"),
    "agreement": Job("word_align.agreement", BACKENDS, "the default word aligner"),
    "tables": Job("word_align.tables", BACKENDS, "sparse tables of word pairs"),
    "hill_climbing": Job("word_align.hill_climbing", _CPU, "the search of Models 3 to 5"),
    "word_classes": Job("word_align.word_classes", _CPU, "clustering words"),
    "grow_diag": Job("word_align.grow_diag", _CPU, "joining the links of two directions"),
    "bead_scores": Job("word_align.bead_scores", _CPU, "word evidence in sentence alignment"),
    "phrases": Job("phrases.extraction", _CPU, "extracting phrase pairs"),
    "phrase_weights": Job("phrases.weights", _CPU, "their lexical weights"),
    "merge_sort": Job("phrases.merge_sort", _CPU, "sorting and counting phrase pairs"),
    "phrase_lines": Job("phrases.lines", _CPU, "the text of a phrase table"),
    "exact": Job("exact.engine", ("cpu", "cuda"), "exact distances and alignments in integers"),
    "small_exact": Job("exact.interpreted", _CPU, "the same for small inputs, in plain Python"),
    "word_networks": Job("exact.word_networks", _CPU, "sclite's alternations"),
    "automata": Job("decoding.automata", _CPU, "scoring with n-gram models"),
    "beam_search": Job("decoding.beam_search", _CPU, "decoding through automata"),
    "channel_search": Job("decoding.channel_search", _CPU, "decoding through rewrite rules"),
    "viterbi": Job("decoding.viterbi", _CPU, "tagging, and choosing words in context"),
    "letter_classifier": Job("decoding.letter_classifier", _CPU, "a letter's chunk, by context"),
    "interning": Job("text.interning", _CPU, "ids for words"),
}
