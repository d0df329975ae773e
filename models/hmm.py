"""The Bayesian hidden Markov model. Equations are numbered as in Gohil et al. (2024), eLife."""

from collections.abc import Mapping
from typing import cast

import pyro
import pyro.distributions as dist
import torch

from pyrodyn import InputError
from pyrodyn.core import Batch, Discrete, Model
from pyrodyn.distributions import Chain, DurationChain, HiddenChain
from pyrodyn.dynamics import Dynamics, Markov
from pyrodyn.guides import HMMGuide
from pyrodyn.observations import Observation
from pyrodyn.provisional import StateAt, changed, check_prior_names


class HMM(Model):
    """One state at a time, following a Markov chain.

        p(x, s) = p(s_1) p(x_1 | s_1) prod_t p(s_t | s_t-1) p(x_t | s_t)        (1)
        p(x_t | s_t = k) = Normal(mean[k], inverse(precision[k]))               (2)
        p(s_t = j | s_t-1 = i) = transition[i, j], and p(s_1 = k) = initial[k]  (3)

    Every segment starts afresh from `initial`. The states are summed out exactly.

    Parameters
    ----------
    n_states : int
        The number of states.
    observation : observations.Observation, optional
        ``observations.Gaussian()`` by default.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.
    dynamics : dynamics.Dynamics, optional
        A first-order chain by default.

    Examples
    --------
    >>> print(pyrodyn.HMM(3, priors={"transition": pyrodyn.priors.Sticky(50)}))
    HMM(...transition ~ Sticky(stickiness=50.0, concentration=1.0)...
    """

    def model(self, batch: Batch) -> None:
        # (3) By default initial and transition, under the priors in defaults.py.
        chain = self.dynamics(self.n_states, batch)
        # (2) By default precision and mean, also under the priors in defaults.py.
        emission = self.observation(self.n_states, batch)
        # (1) The samples, summed over every path of states.
        pyro.sample("x", HiddenChain(chain, emission), obs=batch.x)

    guide = HMMGuide
    citation = "Vidaurre et al. (2018), Nature Communications 9:2987"

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
        dynamics: Dynamics | None = None,
    ) -> None:
        super().__init__(n_states, observation, priors)
        self.dynamics = Markov() if dynamics is None else dynamics
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(
                f"dynamics must be an instance of dynamics.Dynamics; got {dynamics!r}."
            )
        check_prior_names(self)


class _AsHMM(Discrete):
    """Until its program is edited, a `TextbookHMM` gets its results from the faster form."""

    def equivalent(self, model: Model) -> Model:  # type: ignore[override]
        if type(model).model is not TextbookHMM.model:
            return model
        summed_out = HMM(model.n_states, model.observation, dynamics=cast(HMM, model).dynamics)
        return changed(
            summed_out, priors=model.priors, site_roles=model.site_roles, networks=model.networks
        )


def _matrix_into(chain: Chain | DurationChain, t: int) -> torch.Tensor:
    """The log transition matrix that leads into sample t."""
    if chain.log_transition.dim() == 2:
        return chain.log_transition
    return chain.log_transition[t if chain.conditions is None else chain.conditions[t]]


class TextbookHMM(HMM):
    """The same HMM, with any parts, and a sample site per time point that Pyro enumerates.

    It takes about a millisecond per sample, so give `fit` a few hundred. For the model in stock
    Pyro alone, see `pyrodyn.textbook.hmm`.
    """

    latents = _AsHMM()

    def model(self, batch: Batch) -> None:
        chain = self.dynamics(self.n_states, batch)
        emission = self.observation(self.n_states, batch)
        shows = torch.arange(len(chain.log_initial)) if chain.states is None else chain.states
        log_density = emission.log_prob(batch.observed)[:, shows]  # (time, hidden state)
        for start, stop in zip(batch.bounds[:-1], batch.bounds[1:]):
            logits, state = chain.log_initial, None
            for t in pyro.markov(range(start, stop)):
                if t > start:
                    logits = _matrix_into(chain, t)[state]
                state = pyro.sample(
                    f"states_{t}", dist.Categorical(logits=logits), infer={"enumerate": "parallel"}
                )
                sample = StateAt(emission, log_density[t], state)
                pyro.sample(f"x_{t}", sample, obs=batch.observed[t])
