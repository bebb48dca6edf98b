"""Small cases on which a back end must agree with the reference.

They span several warps, strips and tiles. Their numbers come from a generator of their own.
"""

from torchalign.kernels.self_checks import chains, exact, lattices, word_align
from torchalign.kernels.self_checks.comparing import SelfCheck, assert_agree

__all__ = ["SelfCheck", "assert_agree", "chains", "exact", "lattices", "word_align"]
