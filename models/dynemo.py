"""DyNeMo (Gohil et al. 2022): modes that mix, under a recurrent prior."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from pyrodyn._errors import InputError, whole
from pyrodyn._torch import expose
from pyrodyn._tracing import LOCAL, Run, Values
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions.mixed import MixedGaussian
from pyrodyn.distributions.recurrent import RecurrentNormal, normal_from
from pyrodyn.guides.amortised import Encoder, GaussianLogits
from pyrodyn.models import particles, starts
from pyrodyn.models.base import Schedule
from pyrodyn.models.recurrent import PriorNetwork, RecurrentModel
from pyrodyn.observations import Gaussian, Observation


class DyNeMo(RecurrentModel):
    """Every mode is present at every time, in proportions that change.

        logits_t ~ Normal(m_t, s_t), with (m_t, s_t) = LSTM(logits_1, ..., logits_t-1)
        alpha_t = softmax(logits_t / temperature)
        x_t ~ Normal(sum_j alpha_jt mean[j], sum_j alpha_jt inverse(precision[j]))

    The modes are point estimates by default; ``fit(guide="conjugate")`` gives them a posterior.

    Parameters
    ----------
    n_modes : int
    observation : observations.Gaussian or observations.StudentT, optional
    priors : dict, optional
        As for `HMM`.
    hidden_size : int
        Units in the prior's LSTM, and in each direction of the guide's.
    prior_network : "lstm", "independent" or nn.Module
        A module is called like ``nn.GRU(n_modes, ..., batch_first=True)``.
    encoder : nn.Module, optional
        Replaces the guide's BiLSTM: (sequence, time, channel) to (sequence, time, any).
    """

    _mixes = True
    _citation = "Gohil et al. (2022), NeuroImage 263:119595"

    def __init__(
        self,
        n_modes: int,
        observation: Observation | None = None,
        priors: Mapping[str, Any] | None = None,
        hidden_size: int = 64,
        prior_network: Any = "lstm",
        encoder: nn.Module | None = None,
    ) -> None:
        self.n_modes = whole("n_modes", n_modes)
        super().__init__(n_modes, observation, priors, hidden_size, prior_network, encoder)
        if not isinstance(self.observation, Gaussian):
            raise InputError(
                "DyNeMo mixes means and covariances, so it needs observations.Gaussian or "
                f"StudentT, not {self.observation!r}. Use the HMM or DyNeSte with this one."
            )
        self._check_priors()

    def model(self, batch: Batch) -> None:
        expose("prior", self.network)
        modes = self.observation(self.n_states, batch)  # draws "precision" and "mean"
        prior = RecurrentNormal(self.network, self.n_states, batch)
        logits = pyro.sample("logits", prior, infer=LOCAL)
        pyro.sample("x", MixedGaussian(modes, self.mixing(logits)), obs=batch.x)

    def mixing(self, logits: Tensor) -> Tensor:
        """The mixing coefficients for (time, mode) logits, with a learnt temperature."""
        scaled = logits / self.network.log_temperature.exp()
        return (scaled - scaled.detach().amax(-1, keepdim=True)).clamp(min=-25).softmax(-1)

    def _resized(self, **settings: Any) -> Self:
        return super()._resized(
            **{k.replace("n_states", "n_modes"): v for k, v in settings.items()}
        )

    def _build(self, data: Summary, prior: Any, encoder: Any) -> tuple[nn.Module, Encoder]:
        network = PriorNetwork(self.n_states, 2 * self.n_states, self.hidden_size, prior)
        network.log_temperature = nn.Parameter(torch.zeros(()))
        return network, GaussianLogits(data, self.n_states, self.hidden_size, encoder)

    def _starts(self, batch: Batch, rng: np.random.Generator) -> Iterator[Tensor]:
        return starts.for_mixtures(batch, self.n_states, rng)

    def _schedule(self, n_samples: int) -> Schedule:
        return self._scaled(n_samples, 800, 0.01)

    def _decode(self, values: Values, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        logits = self._marginals(values, batch)[1].normal.loc
        alpha = Run(self, batch, values | {"logits": logits}).x.alpha.double().cpu().numpy()
        return alpha, alpha.argmax(1)

    def _spread(self, values: Values, batch: Batch, weigh: Callable[[Any], Any]) -> np.ndarray:
        q, sums = self._marginals(values, batch)[1], np.zeros((2, batch.n_samples, self.n_states))
        for _ in range(n_draws := 100):
            alpha = weigh(self.mixing(q.sample()).double().cpu().numpy())
            sums += alpha, alpha**2
        return np.sqrt(np.maximum(sums[1] - sums[0] ** 2 / n_draws, 0) / (n_draws - 1))

    def _sample_paths(self, values: Values, batch: Batch, n_paths: int) -> np.ndarray:
        q = self._marginals(values, batch)[1]
        return np.stack([self.mixing(q.sample()).argmax(1).cpu().numpy() for _ in range(n_paths)])

    def _simulate(self, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        run = Run(self, batch, values)
        return run.sites["x"]["value"], run.x.alpha

    def _pointwise(self, values: Values, batch: Batch, n_particles: int) -> np.ndarray:
        q = self._marginals(values, batch)[1].normal
        run = Run(self, batch, values | {"logits": q.loc})
        if not torch.allclose(run.x.alpha, self.mixing(q.loc)):
            raise InputError("To score a DyNeMo with another link function, override its mixing().")

        def children(rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
            """Each particle has one child from the prior and one from the guide."""
            prior = normal_from(outputs[:, :, None])
            guide = torch.distributions.Normal(
                q.loc[rows, None, None], q.scale[rows, None, None], False
            )
            noise = torch.randn(2, *prior.loc.shape, device=outputs.device)
            logits = torch.cat([d.loc + d.scale * n for d, n in zip((prior, guide), noise)], 2)
            log_p, log_q = prior.log_prob(logits).sum(-1), guide.log_prob(logits).sum(-1)
            alpha = self.mixing(logits.flatten(0, 2))
            likelihood = run.x.modes.log_density(batch.observed[rows], alpha)[0].view(log_p.shape)
            return logits, likelihood + (log_p - torch.logaddexp(log_p, log_q))

        return particles.filter_batch(run.sites["logits"]["fn"], children, n_particles)
