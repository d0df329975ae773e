"""Shared Gaussian states, seen through each person's own linear map."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import names_from, require_int
from pyrodyn.data import limits
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions import PrecisionNormal, identity_over
from pyrodyn.distributions.maps.gaussian import MappedGaussian, Whitening
from pyrodyn.distributions.maps.prior import RandomMap
from pyrodyn.distributions.maps.updates import MEAN_DIRECTION_PRECISION, RATE, SHAPE, MapUpdates
from pyrodyn.observations.base import Observation, Parameters
from pyrodyn.observations.gaussian import Gaussian

_BYTES_PER_ENTRY = 150  # of each person's matrix for each state, over a training pass


class Individual(Observation):
    """States that everybody shares, after a linear map of their own that is learnt with the states.

        map[p] (x_t - offset[p]) ~ Normal(mean[k], inverse(precision[k]))     for person p in state k
        map[p] ~ Normal around the identity          offset[p] ~ Normal(0, offset_variance)

    The density gains |det map[p]|. Maps and offsets act on the data after whitening by the whole
    study's covariance. How far they stray is learnt: ``map_precision`` has one value for the part of
    a map that stretches, and one for the part that turns. So people who do not differ are pooled.

    With `n_embedding`, each person also has a point ``embedding[p]`` ~ Normal(0, I). State k's
    residuals are then multiplied by I + sum_j embedding[p, j] directions[k, j], and its mean moves
    along ``mean_directions[k]`` likewise. This follows HIVE (Huang, Gohil and Woolrich 2026). Each
    direction has its own learnt ``direction_precision``, so spare ones shrink away.

    A new person gets a map and an embedding of their own when they are decoded, and a score
    integrates those out. `Fit.personal_networks` gives each person's states in the channels.

    Parameters
    ----------
    by : str
        ``"subject"``, ``"recording"`` or another label. A recording that has no subject is a person
        of its own.
    learn_mean : bool
        False fixes the means and the offsets at zero, as is usual after time-delay embedding.
    n_embedding : int
        The number of directions along which each person's states may deviate.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(500, n_states=2, n_channels=3, n_recordings=4).data
    >>> fit = pyrodyn.fit(pyrodyn.HMM(2, pyrodyn.observations.Individual()), data)
    >>> fit.parameters["map"].shape
    (4, 3, 3)
    """

    def __init__(self, by: str = "subject", learn_mean: bool = True, n_embedding: int = 0) -> None:
        self.by, self.learn_mean = names_from("by", [by])[0], bool(learn_mean)
        self.n_embedding = require_int("n_embedding", n_embedding, 0)
        self.covariates = () if self.by == "recording" else (self.by,)
        self.personal = dict.fromkeys(["map", "offset", "embedding"], self.by)
        square = ("channel", "channel_2")
        self.dims = {
            "map": (self.by, *square),
            "map_precision": ("map_part",),
            "offset": (self.by, "channel"),
            "embedding": (self.by, "direction"),
            "directions": ("state", "direction", *square),
            "direction_precision": ("direction", "map_part"),
            "mean_directions": ("state", "direction", "channel"),
        }

    def coords(self, data: Summary) -> dict[str, list[str]]:
        people = {name: data.covariate(name).labels for name in self.covariates}
        return people | {"map_part": ["stretch", "turn"]}

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        size, n_people = data.n_channels, self._n_people(n_states, data)
        eye, zero = torch.eye(size).to(data.mean), torch.zeros_like(data.mean)
        drawn = self.shared().parameters(n_states, data)

        precision = pyro.sample("map_precision", _precision_of_parts())
        drawn["map"] = pyro.sample("map", RandomMap(eye, precision, [n_people]))
        if self.learn_mean:
            variance = pyro.sample("offset_variance", dist.InverseGamma(SHAPE, RATE))
            prior = PrecisionNormal(zero, identity_over(variance, size))
            drawn["offset"] = pyro.sample("offset", prior.expand([n_people]))
        if not self.n_embedding:
            return drawn

        points = dist.Normal(torch.zeros(n_people, self.n_embedding), 1.0)
        drawn["embedding"] = pyro.sample("embedding", points)
        shape = [n_states, self.n_embedding]
        precision = pyro.sample("direction_precision", _precision_of_parts(self.n_embedding))
        drawn["directions"] = pyro.sample("directions", RandomMap(0 * eye, precision, shape))
        if self.learn_mean:
            prior = PrecisionNormal(zero, MEAN_DIRECTION_PRECISION * eye)
            drawn["mean_directions"] = pyro.sample("mean_directions", prior.expand(shape))
        return drawn

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        whitening = Whitening.of(context.data, self.learn_mean)
        return MappedGaussian(whitening, self.person(context), **parameters)

    def _n_people(self, n_states: int, data: Summary) -> int:
        count = data.n_levels(self.by)
        if not count:
            raise InputError(f"{self.by!r} has too many values for a map each. Give another by=.")
        limits.require_memory(
            _BYTES_PER_ENTRY * count * (n_states + self.n_embedding) * data.n_channels**2,
            f"A map of {data.n_channels} channels for each of {count} people",
            "Use fewer channels (prepare.PCA), or prepare.AlignCovariances in place of Individual.",
        )
        return count

    def person(self, context: Context) -> Tensor:
        """Provisional: each sample's person, or -1."""
        return context.codes(self.by)

    def shared(self) -> Gaussian:
        """Provisional: the observation model of the samples after their maps."""
        return Gaussian(self.learn_mean)

    def map_updates(self, data: Summary) -> MapUpdates:
        """Provisional: training's start and steps for the sites that are not conjugate."""
        return MapUpdates(Whitening.of(data, self.learn_mean), self.learn_mean)


def _precision_of_parts(*shape: int) -> dist.Gamma:
    return dist.Gamma(torch.full((*shape, 2), SHAPE), RATE)
