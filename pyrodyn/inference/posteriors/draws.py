"""A posterior known only by its draws: from a sampler, a bootstrap, an autoguide or a user's guide."""

import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Batch, Model
from pyrodyn.distributions.expected import inverse
from pyrodyn.inference.checks import infer_roles, validate
from pyrodyn.inference.posteriors.conjugate_factor import ConjugateFactor
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import Values

_DERIVED = "derived/"
_FITTED = "fitted/"
_RESAMPLING = "resampling/"
_CHOSEN = "chosen/indices"


class Draws:
    """(chain, draw, ...) tensors for each global site, and the means of sites derived from them.

    If the states mean the same in only some draws, `chosen` gives their indices, counted chain after
    chain. Summaries then use those draws alone.
    """

    about = "MCMC chains, with the states' labels aligned"  # if they come with `sample_stats`

    def __init__(
        self, draws: Values, derived: Values | None = None, chosen: Tensor | None = None
    ) -> None:
        self.draws = draws
        self.chosen = chosen
        self.derived = derived or {}
        self.conjugate: dict[str, ConjugateFactor] = {}  # no site has a closed form
        used = slice(None) if chosen is None else chosen
        self._flat = {name: tensor.flatten(0, 1)[used] for name, tensor in draws.items()}
        self.is_point = all((tensor == tensor[0]).all() for tensor in self._flat.values())

    def __len__(self) -> int:
        return len(next(iter(self._flat.values()), [None]))

    def __getitem__(self, index: int) -> Values:
        return {name: tensor[index] for name, tensor in self._flat.items()}

    def centre(self) -> Values:
        """Posterior means; for a covariance matrix, the inverse of the mean precision."""
        means = {name: tensor.mean(0) for name, tensor in self._flat.items()}
        for name, draws in self._flat.items():
            is_square = draws.dim() > 2 and draws.shape[-1] == draws.shape[-2]
            if convention(name).averages_inverse and is_square and torch.allclose(draws, draws.mT):
                means[name] = inverse(inverse(draws).mean(0))
        return means | self.derived

    def expected(self) -> Values:
        """The centre, which carries no statistics."""
        return self.centre()

    def draw(self) -> Values:
        """One of the draws, at random."""
        return self[int(torch.randint(len(self), ()))]

    def spaced(self, count: int) -> list[Values]:
        """At most this many of the draws, evenly spaced."""
        indices = torch.linspace(0, len(self) - 1, min(count, len(self))).round().long()
        return [{name: value.clone() for name, value in self[i].items()} for i in indices.tolist()]

    def families(self) -> None:
        """None: draws belong to no parametric family."""

    def state(self) -> dict[str, Tensor]:
        """The draws and the derived means."""
        chosen = {} if self.chosen is None else {_CHOSEN: self.chosen}
        return self.draws | prefixed(_DERIVED, self.derived) | chosen

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> "Draws":
        """The inverse of `state`."""
        prefixes = (_DERIVED, _FITTED, _RESAMPLING, _CHOSEN)
        draws = {name: value for name, value in state.items() if not name.startswith(prefixes)}
        if resampling := strip_prefix(_RESAMPLING, state):
            return Refits(draws, strip_prefix(_FITTED, state), **resampling)
        return cls(draws, strip_prefix(_DERIVED, state), state.get(_CHOSEN))

    @torch.no_grad()
    def derived_means(self, model: Model, probe: Batch) -> Values:
        """The posterior mean of each derived site that varies, and that does not read the batch."""

        def derived(index: int) -> Values:
            found = model.latents.trace(model, self[index], probe).values("derived")
            read_batch = model.site_roles.derived_from_data
            return {name: value.double() for name, value in found.items() if name not in read_batch}

        first, last = derived(0), derived(-1)
        if all(torch.equal(first[name], last[name]) for name in first):
            return {}
        totals = dict(first)
        for index in range(1, len(self)):
            totals = {name: totals[name] + value for name, value in derived(index).items()}
        varying = [name for name in totals if not torch.equal(first[name], last[name])]
        return {name: totals[name] / len(self) for name in varying}

    @torch.no_grad()
    def average_derived(self, model: Model, probe: Batch) -> Values:
        """The derived sites' means. They join the centre too, if the program can run on them."""
        means = self.derived_means(model, probe)
        values = self.centre() | means
        try:
            values |= infer_roles.latents_for(model, probe, values)
            trace = model.latents.trace(model, values, probe)
            validate.require_normalised(trace)  # a mean of log probabilities is not normalised
            sound = bool(model.latents.log_likelihood(model, trace).isfinite())
        except (InputError, RuntimeError, IndexError):  # a mean of integers is no index
            sound = False
        self.derived = means if sound else {}
        return means


class Refits(Draws):
    """A bootstrap's draws, around the fit to the unweighted data.

    Attributes
    ----------
    starts : (stretch,) tensor
        The first row of each stretch of the training data, with all the segments end to end.
    weights : (draw, stretch) tensor
        How often each stretch counted in each refit.
    """

    about = "independent bootstrap draws, each a refit to reweighted data; not an MCMC chain"

    def __init__(self, draws: Values, fitted: Values, weights: Tensor, starts: Tensor) -> None:
        super().__init__(draws)
        self._fitted = fitted
        self.weights = weights
        self.starts = starts

    def centre(self) -> Values:
        """The fit to the unweighted data."""
        return {name: value.detach() for name, value in self._fitted.items()}

    def expected(self) -> Values:
        """The centre. Until it is saved, conjugate sites carry that fit's expected statistics."""
        return dict(self._fitted)

    def state(self) -> dict[str, Tensor]:
        """The draws, the centre and the weights."""
        resampling = {"weights": self.weights, "starts": self.starts}
        return self.draws | prefixed(_FITTED, self.centre()) | prefixed(_RESAMPLING, resampling)

    def average_derived(self, model: Model, probe: Batch) -> Values:
        """Nothing is averaged: derived sites are evaluated at the centre."""
        return {}


Posterior = MeanField | Draws
