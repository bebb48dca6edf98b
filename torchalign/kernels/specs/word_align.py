"""What the kernels of word alignment take.

A direction explains one side's words, its *outputs*, by the other's, its *inputs*. Forward, the
outputs are the target words; in reverse, the source words.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.lane_assignment import LaneAssignment, assign_lanes

REACH = 6
"""Jumps of this length or more share one weight on each side, spread evenly over their ends."""
JUMPS = 2 * REACH + 1
UNSEEN = 1e-9
"""Stands in for a translation probability that the table lacks."""
TIE = 1e-6
"""NULL must be likelier than the best word by this much to win, which rounding is not."""
TENSIONS = 0.1, 14.0
TENSION_STEPS, TENSION_RATE = 8, 20

VIEWS = 4
DISCOUNT = 0.5
"""A count x weighs x² / (x + DISCOUNT): little, unless it amounts to a link."""
LEAST_NULL = 1e-6
"""The least weight of NULL."""
WHOLE = 32767
"""A count of one, as int16. Sums of whole numbers are the same in any order."""
SPELLING = 24
"""The letters of a word that are compared."""


class Cells(NamedTuple):
    """A batch, and for each pair of words in it the index of its entry in a table."""

    batch: Batch
    offsets: Tensor
    """int64 [B + 1]. Pair b's cell (i, j) is at ``offsets[b] + j n + i``, with no padding."""
    entries: Tensor
    """int32; -1 where the table has no such key."""
    own: Tensor | None = None
    """int16: what training by agreement last counted for each cell."""
    assignment: tuple[LaneAssignment, LaneAssignment] | None = None
    """For a GPU's kernels, forward and in reverse."""

    @property
    def indices(self) -> Tensor:
        return self.batch.indices

    def sides(self, reverse: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A direction's inputs and outputs, and the lengths of each."""
        _, source, target, n, m = self.batch
        return (target, source, m, n) if reverse else (source, target, n, m)

    def part(self, start: int, stop: int) -> "Cells":
        """Some of the pairs. It shares their ``own`` counts."""
        batch, offsets = Batch(*(x[start:stop] for x in self.batch)), self.offsets[start : stop + 1]
        cells = slice(int(offsets[0]), int(offsets[-1]))
        own = None if self.own is None else self.own[cells]
        assignment = self.assignment and assign_lanes(batch)
        return Cells(batch, offsets - cells.start, self.entries[cells], own, assignment)


def cell_offsets(batch: Batch) -> Tensor:
    sizes = batch.source_lengths * batch.target_lengths
    return torch.nn.functional.pad(sizes.cumsum(0), (1, 0))


class Translations(NamedTuple):
    """One direction's t(output | input)."""

    probs: Tensor
    """By entry."""
    null: Tensor
    """t(output | NULL), by word."""
    reverse: bool


class Jumps(NamedTuple):
    """How an HMM moves over the input, from a place before its first word.

    With the probability ``null`` it stays, and NULL gives the output. Otherwise it goes to an input
    word, in proportion to the jump's weight. With no input words it always stays.
    """

    weights: Tensor
    """[C, C, JUMPS], by the class of the output before and of this one; class 0 begins."""
    classes: Tensor
    """int32, by word."""
    ending: Tensor
    """[REACH + 1]: a last factor, by the number of input words after the last place."""
    null: float


class Diagonal(NamedTuple):
    """What fast_align's tension is learned from. It has a row for each output of each shape.

    Input i of a row, from 1, lies ``|i / inputs - place|`` from the diagonal, and has a probability
    in proportion to exp(-tension × that). The expected distance is the sum of each row's weight
    times its mean distance. A step adds ``TENSION_RATE × (expected - observed) / total`` to the
    tension, and then keeps it within `TENSIONS`.
    """

    inputs: Tensor
    places: Tensor
    weights: Tensor
    observed: Tensor
    """0-d, as is the total."""
    total: Tensor


class Side(NamedTuple):
    """What training by agreement knows of one side's words."""

    words: Tensor
    """[V, 2 VIEWS + 2]: a rarity for each view, a share for each view, and two terms for NULL.

    With x_v the evidence for a cell in view v, the input gives the output the weight
    ``sum_v (x_v rarity_v[output] + 1) share_v[input]``. NULL gives it ``first + second × own``,
    where own is the token's count from the last iteration.
    """
    jumps: Jumps
    """For the direction in which these words are the outputs."""


class Evidence(NamedTuple):
    """The parameters of two directions that share their counts."""

    records: Tensor
    """[entries, VIEWS + 1]: the count c_v in each view, and a bonus for like spelling.

    With r_v = max(c_v - the cell's own count, 0), x_v = r_v² / (r_v + DISCOUNT) + bonus.
    """
    source: Side
    target: Side
    hmm: bool
    """Otherwise all inputs are equally likely, as in Model 1."""


class Classes(NamedTuple):
    """A table's keys, and the class of each of its words in one view."""

    keys: Tensor
    source: Tensor
    target: Tensor


class Spellings(NamedTuple):
    letters: Tensor
    """int32 [V, SPELLING], padded with 0."""
    lengths: Tensor
    """int64 [V]."""
