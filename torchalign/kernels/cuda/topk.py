"""The K best paths have no kernel."""

from torchalign.kernels.reference import topk as reference

topk = reference.topk
