"""The transducer's network: an LSTM reads the letters, and three heads share its states.

Two heads are edit transducers, which `NeuralEditLoss` trains: one writes the output from left to
right, and one from right to left. The third predicts the chunk of each letter.

The words of a batch have one length, so the LSTM sees no padding. Dropout is on where a method is
given a generator.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from torchalign.nn.neural_edit import NeuralEditLoss

LAYERS = 2
NEGLIGIBLE = 1e-12
"""Smaller gradients count as 0. Their products would be denormal, which slows some CPUs tenfold."""


class Network(nn.Module):
    def __init__(
        self, reads: Tensor, writes: Tensor, symbols: int, width: int, device: torch.device
    ) -> None:
        """Takes each chunk's letter [chunks], sorted, and its output [chunks, longest].

        The parameters are left unset, for `initialise` or for a saved state.
        """
        super().__init__()
        self.dropout, counts = 0.0, reads.bincount()
        self.operations = 2 * symbols + 1
        # Chunks that write the same share a class, whatever they read.
        outputs, classes = writes.unique(dim=0, return_inverse=True)
        with torch.device("meta"):  # where nothing is drawn from torch's own generator
            self.letters = nn.Embedding(len(counts), width // 2)
            self.layers = nn.ModuleList(
                nn.LSTM(2 * width if k else width // 2, width, batch_first=True, bidirectional=True)
                for k in range(LAYERS)
            )
            self.chunks = nn.Linear(2 * width, len(outputs))
            self.writers = nn.ModuleList(_Writer(symbols, width) for _ in range(2))
        self.float().to_empty(device=device)
        places = torch.arange(int(counts.max()), device=reads.device)
        chunks = (counts.cumsum(0) - counts)[:, None] + places
        choices = classes[chunks.clamp(max=len(reads) - 1)].where(places < counts[:, None], -1)
        self.choices: Tensor
        self.register_buffer("choices", choices.to(device), persistent=False)

    @torch.no_grad()
    def initialise(self) -> None:
        """Draw the same parameters on any device."""
        generator = Generator().manual_seed(0)
        for module in self.modules():
            for x in module.parameters(recurse=False):
                drawn = torch.empty(x.shape, dtype=x.dtype, device="cpu")
                if isinstance(module, nn.Linear | nn.LSTM):
                    inputs = (
                        module.hidden_size if isinstance(module, nn.LSTM) else module.in_features
                    )
                    x.copy_(drawn.uniform_(-1, 1, generator=generator) / inputs**0.5)
                else:
                    x.copy_(drawn.normal_(generator=generator))

    @contextmanager
    def computing(self, gradients: bool) -> Iterator[None]:
        """In float32, and with or without gradients, whatever the caller has set."""
        plain = torch.autocast(self.choices.device.type, enabled=False)
        with torch.set_grad_enabled(gradients), plain:
            yield

    @property
    def matrices(self) -> set[str]:
        """The names of the hidden layers' weights."""
        ends = "letters.weight", "symbols.weight", "chunks.weight", "operations.weight"
        return {
            name for name, x in self.named_parameters() if x.dim() == 2 and not name.endswith(ends)
        }

    def read(self, letters: Tensor, generator: Generator | None = None) -> Tensor:
        """[B, N + 2, 2 width] for letters [B, N]: the states of the letters and of both ends."""
        states = _dropped(
            self.letters(functional.pad(letters, (1, 1))), self.dropout / 2, generator
        )
        for k, layer in enumerate(self.layers):
            states = layer(states)[0] + states if k else layer(states)[0]
            states = functional.layer_norm(states, states.shape[-1:]) / 2
            states = _dropped(states, self.dropout, generator)
        return states

    def chunk_logs(self, states: Tensor, letters: Tensor) -> Tensor:
        """[B, N, the most chunks]: the log-probability of each chunk of each letter."""
        choices = self.choices[letters]
        logits = _flushed(self.chunks(states[:, 1:-1])).gather(2, choices.clamp(min=0))
        return logits.masked_fill(choices < 0, -1e4).log_softmax(2)

    def output_logs(
        self,
        states: Tensor,
        outputs: Tensor,
        owners: Tensor | slice = slice(None),
        generator: Generator | None = None,
    ) -> Tensor:
        """[C]: log P(output | word), as the mean of both directions.

        ``outputs`` [C, M] are padded with 0, and ``owners`` [C] says which word each belongs to.
        """
        lengths = outputs.count_nonzero(1)
        places = lengths[:, None] - 1 - torch.arange(outputs.shape[1], device=outputs.device)
        mirrored = outputs.gather(1, places % max(outputs.shape[1], 1))
        sides = (states[:, 1:], outputs), (states[:, :-1].flip(1), mirrored)
        ahead, back = (
            NeuralEditLoss(reduction="none")(
                writer(x, y, owners, self.dropout, generator), y, None, lengths
            )
            for writer, (x, y) in zip(self.writers, sides, strict=True)
        )
        return -(ahead + back) / 2


class _Writer(nn.Module):
    """Scores each edit operation from the next letter's state and the symbols written so far."""

    def __init__(self, symbols: int, width: int) -> None:
        super().__init__()
        self.symbols = nn.Embedding(symbols, width // 2)
        self.layer = nn.LSTM(width // 2, width, batch_first=True)
        self.read, self.written = nn.Linear(2 * width, width), nn.Linear(width, width, bias=False)
        self.operations = nn.Linear(width, 2 * symbols + 1)

    def forward(
        self,
        states: Tensor,
        outputs: Tensor,
        owners: Tensor | slice,
        dropout: float,
        generator: Generator | None,
    ) -> Tensor:
        """Logits [C, N + 1, M + 1, 2 V + 1]."""
        symbols = _dropped(self.symbols(functional.pad(outputs, (1, 0))), dropout / 2, generator)
        written = self.written(_dropped(self.layer(symbols)[0], dropout, generator))
        joint = self.read(states)[owners, :, None] + written[:, None]
        return _flushed(self.operations(joint.relu_()))


def _dropped(x: Tensor, share: float, generator: Generator | None) -> Tensor:
    if generator is None or not share:
        return x
    kept = torch.empty_like(x).uniform_(generator=generator).ge_(share)
    return x * kept.div_(1 - share)


def _flushed(logits: Tensor) -> Tensor:
    if logits.requires_grad:
        logits.register_hook(lambda gradient: functional.hardshrink(gradient, NEGLIGIBLE))
    return logits
