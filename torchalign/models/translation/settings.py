"""The word aligner's settings, and what follows from them."""

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchalign.errors import InputError, choose, option
from torchalign.models.translation.symmetrize import METHODS

FERTILE = {"ibm3": 3, "ibm4": 4, "ibm5": 5}
STAGES = ("ibm1", "ibm2", "fast_align", "hmm", *FERTILE)
MOST_CLASSES = 256
"""The table of shifts grows with the square of their number."""
DIRECTIONS = ("forward", "reverse")
SYMMETRIZATIONS = ("posterior", *DIRECTIONS, *METHODS)


class Defaults(NamedTuple):
    schedule: str
    symmetrize: str = "forward"
    null: float = 0.08
    concentration: float = 0.0


MODELS = {
    "agreement": Defaults("ibm1:3,hmm:4", "posterior", null=0.1),
    "ibm1": Defaults("ibm1:5"),
    "ibm2": Defaults("ibm1:5,ibm2:5"),
    "fast_align": Defaults("fast_align:4", concentration=0.01),
    "hmm": Defaults("ibm1:5,hmm:5", null=0.2, concentration=0.1),
    "ibm3": Defaults("ibm1:5,hmm:5,ibm3:3", null=0.2, concentration=0.1),
    "ibm4": Defaults("ibm1:5,hmm:5,ibm3:3,ibm4:3", null=0.2, concentration=0.1),
    "ibm5": Defaults("ibm1:5,hmm:5,ibm3:3,ibm4:3,ibm5:3", null=0.2, concentration=0.1),
}


@dataclass(frozen=True)
class Settings:
    """`WordAligner` describes them."""

    model: str
    schedule: str
    symmetrize: str
    threshold: float
    null: float
    concentration: float
    tension: float
    learn_tension: bool
    prune: float
    max_fertility: int
    classes: int
    raw: bool

    def __post_init__(self) -> None:
        choose("symmetrize", self.symmetrize, SYMMETRIZATIONS)
        for name, limit in {
            "threshold": 1,
            "null": 1,
            "prune": 1,
            "concentration": math.inf,
            "tension": 50,
        }.items():
            if not 0 <= getattr(self, name) < limit:
                raise InputError(
                    f"{name} must be from 0 to below {limit}, got {getattr(self, name)}"
                )
        names = [name for name, _ in self.stages]
        if self.model != "agreement" and names[-1] != self.model:
            raise InputError(f"the schedule ends in {names[-1]}, but the model is {self.model}")
        if self.model == "agreement" and ({*names} - {"ibm1", "hmm"} or names[-1] != "hmm"):
            raise InputError(
                "training by agreement has the stages ibm1 and hmm, and ends in hmm: for this "
                f"schedule, choose the model {names[-1]}"
            )
        if self.model == "agreement" and self.concentration:
            raise InputError("training by agreement has no concentration: choose another model")

    def choosing(self, symmetrize: str | None, threshold: float | None) -> "Settings":
        """Those of the same trained model, with its links chosen in another way."""
        how = symmetrize or (self.symmetrize if threshold is None else "posterior")
        least = self.threshold if threshold is None else threshold
        other = replace(self, symmetrize=how, threshold=least)
        if not {*other.directions} <= {*self.directions}:
            raise InputError(
                f"this model has only its {self.symmetrize} direction, which is not enough for "
                f"{how if symmetrize else 'a threshold'}. Train it with {option('symmetrize', how)}"
            )
        return other

    @property
    def unused(self) -> set[str]:
        """The settings that the others leave with no effect."""
        diagonal = any(name == "fast_align" for name, _ in self.stages)
        unused = (
            {"learn_tension", *["tension"] * (self.seed_model != "ibm2")} if not diagonal else set()
        )
        unused |= set() if self.has_fertilities else {"max_fertility"}
        unused |= set() if self.has_classes else {"classes"}
        return unused | ({"threshold"} if self.symmetrize != "posterior" else set())

    @property
    def stages(self) -> list[tuple[str, int]]:
        """Each stage's model and iterations."""
        stages = []
        for part in str(self.schedule).split(","):
            if not (match := re.fullmatch(r"\s*(\w+)\s*:\s*([0-9]{1,9})\s*", part)):
                raise InputError(f"a schedule looks like 'ibm1:5,hmm:5', got {self.schedule!r}")
            stages.append((choose("stage", match[1], STAGES), int(match[2])))
        return stages

    @property
    def seed_model(self) -> str:
        """The last stage whose alignments can be summed exactly."""
        return ["ibm1", *(name for name, _ in self.stages if name not in FERTILE)][-1]

    @property
    def has_fertilities(self) -> bool:
        return any(name in FERTILE for name, _ in self.stages)

    @property
    def has_classes(self) -> bool:
        return any(name in ("ibm4", "ibm5") for name, _ in self.stages)

    @property
    def shown(self) -> str:
        """The direction that stands for the links, where a format needs one."""
        return "reverse" if self.symmetrize == "reverse" else "forward"

    @property
    def directions(self) -> tuple[str, ...]:
        """Those that are trained."""
        alone = self.symmetrize in DIRECTIONS and self.model != "agreement"
        return (self.symmetrize,) if alone else DIRECTIONS
