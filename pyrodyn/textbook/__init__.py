"""Each model and its guide again, in stock Pyro and torch alone.

Copy a file, edit it, and train it with ``pyro.infer.SVI``. No file imports anything from pyrodyn.
Each model has the same log joint density as pyrodyn's fast model of that name, takes one (time,
channel) tensor, and suits small data.
"""

from pyrodyn.textbook import dynemo, dyneste, hmm, mdynemo, wishart_mixture

__all__ = ["dynemo", "dyneste", "hmm", "mdynemo", "wishart_mixture"]
