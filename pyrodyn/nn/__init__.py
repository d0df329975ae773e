"""The networks of the amortised models, for your own models too."""

from pyrodyn.nn.encoder import Encoder
from pyrodyn.nn.prior import PriorNetwork

__all__ = ["Encoder", "PriorNetwork"]
