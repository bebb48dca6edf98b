"""The recurrent neural network transducer (Graves, 2012).

Node (t, s) has left t frames behind and written s labels. A blank goes on to the next frame::

    value[t, s] = value[t - 1, s] × p(blank | t - 1, s) + value[t, s - 1] × p(y[s] | t, s - 1)

No label can follow the last frame's blank.
"""

import torch
from torch import Tensor

from torchalign.kernels.reference.softmax import precision
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths, Scores
from torchalign.lattice.derivatives import is_plain
from torchalign.lattice.grid import Counted, Grid
from torchalign.lattice.recurrences import DELETE, INSERT, name_of

NAME = name_of("global", (DELETE, INSERT))
_HALF = torch.float16, torch.bfloat16


def transducer(
    logits: Tensor,
    targets: Tensor,
    lengths: tuple[Lengths, Lengths],
    blank: int,
    temperature: Scores = 1.0,
    costs: bool = False,
) -> Grid:
    arguments.check_shape("logits", logits, "B, T, S + 1, V")
    # Only eager code scales the gradient before it is rounded to half precision.
    if not (logits.dtype in _HALF and is_plain(logits)):
        logits = arguments.converted("logits", logits, precision(logits))
    blank = arguments.blank(blank, logits.shape[3])
    labels, m = arguments.labels(targets, lengths[1], logits, blank)
    if logits.shape[2] != labels.shape[1] + 1:
        raise ValueError(
            f"for targets {list(labels.shape)}, logits must have the shape "
            f"[B, T, {labels.shape[1] + 1}, V], got {list(logits.shape)}"
        )
    size = logits.shape[1], labels.shape[1]
    settings, scale = arguments.settings(
        NAME, logits, size, lengths[0], m, temperature, None, costs
    )
    counts = {DELETE: Counted((0,), DELETE), INSERT: Counted((1,), INSERT)}
    return Grid([logits], settings._replace(reader=f"joint {blank}", labels=labels), scale, counts)
