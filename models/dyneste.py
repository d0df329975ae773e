"""DyNeSte (Cho et al. 2025). The description that it follows does not number its equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyro
from torch import nn

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import positive, require_int
from pyrodyn.core import (
    AmortisedStates,
    AmortisedTraining,
    Batch,
    Model,
    ModelTrace,
    Schedule,
    Summary,
)
from pyrodyn.core.guide import Guide, guide_class
from pyrodyn.distributions import (
    Emission,
    PrecisionNormal,
    RecurrentCategorical,
    StateWeighted,
    Wishart,
)
from pyrodyn.distributions.expected import inverse
from pyrodyn.guides.dyneste import DurationGuide, DyNeSteGuide, SmootherGuide
from pyrodyn.latents.amortised import smoothable_prior
from pyrodyn.models.hmm import HMM
from pyrodyn.nn.durations import DurationCounts
from pyrodyn.nn.encoder import Encoder, require_encoder
from pyrodyn.nn.prior import PriorNetwork, require_prior_network
from pyrodyn.observations import Observation
from pyrodyn.observations.gaussian import is_plain_gaussian
from pyrodyn.tracing.dry_run import check_prior_names

_TEMPERATURES = (1.0, 0.06)


class _InStages(AmortisedTraining):
    """Paths from a semi-Markov chain and then from the smoother, where the program allows it."""

    def _is_wanted(self, model: Model) -> bool:
        has_chain = model.n_states > 1 and "durations" in model.networks
        return (
            getattr(model, "smoother", False) and has_chain and guide_class(model) is DyNeSteGuide
        )

    def stages(self, model: Model, trace: ModelTrace) -> Sequence[tuple[float, type[Guide]]]:
        if self._is_wanted(model) and smoothable_prior(model, trace) is not None:
            return [(0.0, DurationGuide), (0.85, SmootherGuide)]
        return ()

    def schedule(self, model: Model, n_samples: int) -> Schedule:
        relaxed = super().schedule(model, n_samples)
        if not self._is_wanted(model) or type(model).model is not DyNeSte.model:
            return relaxed
        # These paths are good from the start, so the prior may learn at once, and faster.
        longer = AmortisedTraining(HMM, n_steps=900, learning_rate=0.025).schedule(model, n_samples)
        return replace(longer, kl_annealing=0)


class DyNeSte(Model):
    """Like the HMM, but the next state depends on the whole history of states.

        p(x, s) = prod_t p(s_t | s_1, ..., s_t-1) p(x_t | s_t)                   (1)
        p(x_t | s_t = k) = Normal(mean[k], inverse(precision[k]))                (2)
        s_t ~ Categorical(softmax(linear(layer_norm(LSTM(s_1, ..., s_t-1)))))    (3)

    Parameters
    ----------
    n_states : int
        The number of states.
    observation : observations.Observation, optional
        ``observations.Gaussian()`` by default.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.
    hidden_size : int
        Units in the prior's LSTM, and in each direction of the guide's.
    prior_network : "lstm", "independent" or nn.Module
        As for `DyNeMo`.
    encoder : nn.Module, optional
        As for `DyNeMo`.
    temperatures : (float, float)
        Of the Gumbel-Softmax relaxation, at the start and end of training.
    smoother : bool, optional
        Train on whole paths from a particle smoother, which lifetimes need where states overlap.
        False takes the paper's relaxed guide, and so does giving other `temperatures`.

    Examples
    --------
    >>> data = pyrodyn.simulate.semi_markov(400, n_states=2, n_channels=4).data
    >>> pyrodyn.fit(pyrodyn.DyNeSte(2), data, n_epochs=2).sample(50)["time_course"].shape
    (50, 2)
    """

    guide = DyNeSteGuide
    latents = AmortisedStates()
    training = _InStages(HMM, n_steps=640, learning_rate=0.007)
    citation = "Cho, Huang, Gohil, Parker Jones and Woolrich (2025), bioRxiv"

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
        hidden_size: int = 64,
        prior_network: str | nn.Module = "lstm",
        encoder: nn.Module | None = None,
        temperatures: tuple[float, float] = _TEMPERATURES,
        smoother: bool | None = None,
    ) -> None:
        super().__init__(n_states, observation, priors)
        self.hidden_size = require_int("hidden_size", hidden_size)
        self.prior_network = require_prior_network(prior_network)
        self.encoder = require_encoder(encoder)
        if np.shape(temperatures) != (2,):
            raise InputError(f"temperatures must be a (start, end) pair; got {temperatures!r}.")
        self.temperatures = tuple(positive("temperatures", value) for value in temperatures)
        self.smoother = self.temperatures == _TEMPERATURES if smoother is None else bool(smoother)
        check_prior_names(self)

    def model(self, batch: Batch) -> None:
        n_states, data = self.n_states, batch.data
        pyro.module("prior", self.network)

        # (2) The states, under the HMM's weak priors.
        if is_plain_gaussian(self.observation):
            pooled = data.second_moment(centred=self.observation.learn_mean)
            precision_prior = Wishart(df=data.n_channels + 2, rate=pooled / 10)
            precision = pyro.sample("precision", precision_prior.expand([n_states]))
            mean = data.mean.new_zeros(n_states, data.n_channels)
            if self.observation.learn_mean:
                mean_prior = PrecisionNormal(data.mean, inverse(4 * data.covariance))
                mean = pyro.sample("mean", mean_prior.expand([n_states]))
            emission = Emission.gaussian(mean, precision, batch)
        else:
            emission = self.observation(n_states, batch)

        # (3), for all the time points at once: one-hot rows, (time, state).
        states = pyro.sample("states", RecurrentCategorical(self.network, n_states, batch))
        # (1) Each sample under its own state.
        pyro.sample("x", StateWeighted(emission, states), obs=batch.x)

    def build_networks(self, data: Summary) -> dict[str, nn.Module]:
        n_states = self.n_states
        return {
            "prior": PriorNetwork(n_states, n_states, self.hidden_size, self.prior_network),
            "encoder": Encoder(data, n_states, n_states, self.hidden_size, self.encoder),
            "durations": DurationCounts(n_states),
        }

    @property
    def network(self) -> nn.Module:
        """The network of equation (3)."""
        return self.networks["prior"]
