"""Symbols and their ids."""

import json
from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor


class Vocabulary:
    """Id 0 is the empty symbol ``""``, which stands for a gap or for NULL, and pads batches."""

    def __init__(self, symbols: Iterable[str] = ("",)) -> None:
        self.symbols = tuple(symbols)
        self.ids = {symbol: index for index, symbol in enumerate(self.symbols)}
        if self.symbols[:1] != ("",) or len(self.ids) != len(self.symbols):
            raise ValueError("a vocabulary begins with the empty symbol and has no symbol twice")

    def __len__(self) -> int:
        return len(self.symbols)

    def lookup(self, symbols: Iterable[str]) -> Tensor:
        """The int32 ids of symbols. Unknown ones all get the id after the last."""
        ids = [self.ids.get(symbol, len(self)) for symbol in symbols]
        return torch.tensor(ids, dtype=torch.int32, device="cpu")

    def to_bytes(self) -> bytes:
        """The symbols as a JSON list."""
        text = json.dumps(self.symbols, ensure_ascii=False, separators=(",", ":"))
        return text.encode("utf-8", "surrogatepass")

    def to_tensor(self) -> Tensor:
        return torch.frombuffer(bytearray(self.to_bytes()), dtype=torch.uint8)

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> Self:
        return cls(json.loads(tensor.numpy().tobytes()))
