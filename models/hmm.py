"""The Bayesian hidden Markov model."""

from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from pyrodyn._errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import HiddenChain
from pyrodyn.distributions.mixture import Step
from pyrodyn.dynamics import Dynamics, Markov
from pyrodyn.models.base import Model
from pyrodyn.observations import Observation


class HMM(Model):
    """One state at a time, following a Markov chain.

        initial ~ Dirichlet(1)            s_1 ~ Categorical(initial)
        transition[i] ~ Dirichlet(1)      s_t ~ Categorical(transition[s_t-1])
        parameters ~ their priors         x_t ~ observation(parameters[s_t])

    Every segment starts afresh from `initial`. The states are summed out exactly.

    Parameters
    ----------
    n_states : int
    observation : observations.Observation, optional
        ``observations.Gaussian()`` by default.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.
    dynamics : dynamics.Dynamics, optional
        A first-order chain by default.
    """

    _citation = "Vidaurre et al. (2018), Nature Communications 9:2987"

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, Any] | None = None,
        dynamics: Dynamics | None = None,
    ) -> None:
        super().__init__(n_states, observation, priors)
        self.dynamics = Markov() if dynamics is None else dynamics
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(
                f"dynamics must be an instance of dynamics.Dynamics; got {dynamics!r}."
            )
        self._check_priors()

    def model(self, batch: Batch) -> None:
        chain = self.dynamics.chain(self.n_states)  # draws "initial" and "transition"
        emission = self.observation(self.n_states, batch)  # draws "precision" and "mean"
        pyro.sample("x", HiddenChain(chain, emission), obs=batch.x)


class TextbookHMM(HMM):
    """The same HMM with a sample site per time point, which Pyro enumerates.

    It is for reading and teaching: it takes about a millisecond per sample. Train it with
    `TraceEnum_ELBO`, or with `fit` on a few hundred samples.
    """

    def model(self, batch: Batch) -> None:
        chain = self.dynamics.chain(self.n_states)
        emission = self.observation(self.n_states, batch)
        shows = torch.arange(len(chain.log_initial)) if chain.states is None else chain.states
        log_density = emission.log_prob(batch.observed)[:, shows]  # (time, hidden state)
        for start, stop in zip(batch.bounds[:-1], batch.bounds[1:]):
            logits = chain.log_initial
            for t in pyro.markov(range(start, stop)):
                state = pyro.sample(
                    f"states_{t}", dist.Categorical(logits=logits), infer={"enumerate": "parallel"}
                )
                x_t = batch.observed[t]
                pyro.sample(f"x_{t}", Step(log_density[t], state, len(x_t)), obs=x_t)
                logits = chain.log_transition[state]

    def _simpler(self) -> Model:
        return HMM(self.n_states, self.observation, self.priors, self.dynamics)

    def _summed_out(self, batch: Batch) -> None:
        if type(self).model is not TextbookHMM.model:
            raise InputError(
                "Results need the states summed out, so fit cannot take a changed TextbookHMM. "
                "Subclass HMM, or train the pair from pyrodyn.build yourself."
            )
        self._with(model=HMM.model.__get__(self))(batch)
