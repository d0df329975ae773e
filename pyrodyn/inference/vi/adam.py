"""Gradient SVI with Adam, for amortised guides, autoguides and users' guides."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Model, Schedule
from pyrodyn.core.guide import Fixed, Guide
from pyrodyn.data.batch import Batch
from pyrodyn.distributions.recurrent import Marginals
from pyrodyn.inference import distributed
from pyrodyn.inference.batches import Batches, Local, Source
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.posteriors.draws import Draws, Posterior
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.tracing.trace import ModelTrace, TracedSite, Values, traced

_SHARPNESS = 10  # of the tanh KL annealing, as in the DyNeMo paper
_STORED_VALUES = 10_000_000  # of the draws that stand for a user's guide
_ELBO_SAMPLES = 400_000  # over which the final ELBO is averaged, in repeated passes
_ENOUGH_ESTIMATES = 6  # to measure their spread
_NOISE_SAMPLES = 2000  # on which the noise of a latent sequence's draws is measured


@dataclass
class Terms:
    """The parts of a one-sample ELBO. The last two are scaled to the whole data."""

    log_prior: Tensor
    log_guide: Tensor
    divergence: Tensor
    likelihood: Tensor

    def __add__(self, other: "Terms") -> "Terms":
        divergence = self.divergence + other.divergence
        return Terms(self.log_prior, self.log_guide, divergence, self.likelihood + other.likelihood)


def terms(batch: Batch, guide: Guide) -> Terms:
    """Draw from the guide and score the draw."""
    model, zero = cast(Model, guide.model), batch.data.mean.new_zeros(())
    with pyro.validation_enabled(False):
        sites = traced(guide, batch).values()
        sequences = model.site_roles.latent_sequences
        local = [site for site in sites if site.name in sequences]
        shared = [site for site in sites if site.role == "global" and site.name not in sequences]
        drawn = {site.name: site.value.double() for site in shared}
        drawn |= {site.name: site.value for site in local}
        trace = ModelTrace(model.latents.equivalent(model), batch, drawn, _missing)
        return Terms(
            trace.log_prior(),
            sum((site.term() for site in shared), zero),
            sum((_divergence(site, trace.sites[site.name]) for site in local), zero),
            model.latents.log_likelihood(model, trace),
        )


def _divergence(q: TracedSite, p: TracedSite) -> Tensor:
    """E[log q - log p] for a latent sequence: exact at each step where it can be, or from the draw."""
    exact = None
    if isinstance(q.distribution, Marginals) and q.mask is None and p.mask is None:
        exact = q.distribution.divergence(p.distribution, q.value)
    if exact is None:
        return q.term() - p.term()
    if p.scale == q.scale:
        return exact * q.scale
    return exact * p.scale + (q.scale - p.scale) * q.log_prob()


def _missing(site: TracedSite) -> Tensor:
    raise InputError(f"The guide does not sample {site.name!r}. It must draw every global site.")


def kl_weight(epoch: float, n_epochs: int) -> float:
    """The tanh schedule that brings in the KL term over the first `n_epochs`."""
    return 1.0 if epoch >= n_epochs else (1 + math.tanh(_SHARPNESS * (epoch / n_epochs - 0.5))) / 2


class GradientTrainer:
    """Passes of minibatch Adam, with annealing, clipping and a decaying learning rate."""

    monotone = False

    def __init__(
        self, guide: Guide, structure: Structure, batches: Batches, probe: Batch, schedule: Schedule
    ) -> None:
        self.guide = guide
        self.structure = structure
        self.batches = batches
        self.probe = probe
        self.schedule = schedule
        self.model = cast(Model, guide.model)
        self.networks = self.model.networks
        self._factors = guide.shared if isinstance(guide.shared, MeanField) else None
        self.posterior: Posterior = self._factors or Draws({})
        typical = {name: site.value for name, site in structure.sites.items()}
        trace = ModelTrace(self.model, probe, typical)
        self._stages = self.model.training.stages(self.model, trace)
        self.elbo_error = math.nan
        self._rate_factor = 1.0  # halved after each divergence
        nodes = pyro.poutine.trace(guide.shared, param_only=True).get_trace(probe).nodes.values()
        leaves = (node["value"].unconstrained() for node in nodes if node["type"] == "param")  # type: ignore[union-attr]
        self._shared = list(dict.fromkeys(leaves))
        self._check_guide()
        self.parameters = self._shared + list(self.networks.parameters())
        self.optimizer = torch.optim.Adam(
            [{"params": self.parameters}], betas=(0.9, 0.99), fused=True
        )

    def _check_guide(self) -> None:
        """Raise unless the guide for the global sites can be trained, and gives one posterior."""
        other = None
        if self._factors is None and self.model.site_roles.grouping == "any":
            with torch.random.fork_rng([]):
                other = traced(self.guide.shared, self.batches.probes()[1])
        sites = traced(self.guide.shared, self.probe)
        drawn = {name: site for name, site in sites.items() if site.role == "global"}
        if rigid := [name for name, site in drawn.items() if not site.distribution.has_rsample]:
            raise InputError(f"The guide must draw {listing(rigid)} with a reparametrised sample.")
        for name, site in self.structure.sites.items():
            if name in drawn and drawn[name].value.shape != site.value.shape:
                raise InputError(
                    f"The guide must draw {name!r} with shape {tuple(site.value.shape)}."
                )
            if name in drawn and other and not torch.allclose(drawn[name].value, other[name].value):
                raise InputError(
                    f"The guide's draw of {name!r} depends on the batch, so it is no one posterior. "
                    "Read batch.data, which describes all the training data."
                )

    def _guide_at(self, progress: float) -> Guide:
        """The guide in force after this share of the training."""
        begun = [cls for start, cls in self._stages if start <= progress]
        return begun[-1](self.model, self.guide.shared) if begun else self.guide

    def gradient(self, pieces: np.ndarray, weight: float, guide: Guide) -> float:
        """Set the gradients of the annealed loss per sample. Returns the ELBO without annealing."""
        divisible = self.model.site_roles.grouping == "any"
        own, part, share = distributed.share(pieces, divisible)
        batch = replace(self.batches.take(own, self.batches.weight(pieces) * share), part=part)
        if self.structure.enumerated and not self.structure.summed:
            stock = pyro.infer.TraceEnum_ELBO(max_plate_nesting=self.model.site_roles.plate_depth)
            objective = elbo = -stock.differentiable_loss(self.model, guide, batch)
        else:
            found = terms(batch, guide)
            shared = (found.log_prior - found.log_guide) / distributed.size()
            objective = shared + found.likelihood - weight * found.divergence
            is_point = self._factors is not None and self._factors.is_point
            elbo = found.likelihood - found.divergence + (0 if is_point else shared)
        self.optimizer.zero_grad()
        (-objective / self.batches.n_rows).backward()
        return distributed.add_up(self.parameters, float(elbo.detach()))

    def step(self, epoch: int, rng: np.random.Generator) -> dict[str, float]:
        """One pass. Its ELBO is the mean over minibatches."""
        s, elbos = self.schedule, []
        groups = self.batches.epoch(s.batch_size, s.sequence_length, rng)
        self.networks.train()
        for i, pieces in enumerate(groups):
            now = epoch + i / len(groups)
            progress, weight = now / s.n_epochs, kl_weight(now, s.kl_annealing)
            decay = s.learning_rate_decay ** max(0, 2 * progress - 1)  # over the second half
            rate = self._rate_factor * s.learning_rate * decay
            self.optimizer.param_groups[0]["lr"] = rate
            self.model.training.anneal(self.model, s, min(1.0, 2 * progress))
            elbos.append(self.gradient(pieces, weight, self._guide_at(progress)))
            norm = torch.nn.utils.clip_grad_norm_(self.parameters, s.gradient_clip)
            if not (norm.isfinite() and math.isfinite(elbos[-1])):
                raise FloatingPointError("the loss or its gradient was not finite")
            self.optimizer.step()
            if self._factors is not None:
                self._factors.settle()
        return {"elbo": float(np.mean(elbos)), "kl_weight": weight, "learning_rate": rate}

    def converged(self, elbos: list[float], finished: bool) -> bool:
        """Whether the schedule has run out with the ELBO level over its last tenth."""
        span = max(1, len(elbos) // 10)
        if not finished or len(elbos) < 2 * span:
            return False
        last, before = elbos[-span:], elbos[-2 * span : -span]
        noise = 2 * np.std(last) / math.sqrt(span / 2)
        return bool(np.mean(last) - np.mean(before) < 0.01 * self.batches.n_rows + noise)

    def retreat(self) -> bool:
        """Halve the learning rate, a few times at most."""
        self._rate_factor /= 2
        return self._rate_factor > 0.05

    @torch.no_grad()
    def finish(self) -> float:
        """The ELBO of whole segments, with no annealing and no relaxation, by Monte Carlo.

        Its standard error is left in `elbo_error`.
        """
        self.networks.eval()
        sites = self.structure.sites
        if self._factors is None:
            size = sum(site.value.numel() for site in sites.values())
            count = int(np.clip(_STORED_VALUES // max(size, 1), 50, 1000))
            draws = [self._draw()[0] for _ in range(count)]
            self.posterior = Draws({n: torch.stack([d[n] for d in draws])[None] for n in sites})
        # A later stage's sampler is slow, and far less noisy.
        n_passes = 1 if self._stages else int(np.clip(_ELBO_SAMPLES // self.batches.n_rows, 1, 16))
        estimates = [self._estimate(self.batches) for _ in range(n_passes)]
        with torch.random.fork_rng([]):  # so that measuring the error changes no later draw
            self.elbo_error = math.sqrt(self._variance(estimates) / n_passes)
        return float(np.mean(estimates))

    def _estimate(self, source: Source) -> float:
        """The ELBO of some data, from one draw of the guide."""
        values, log_guide = self._draw()
        found = source.total(terms, type(self._guide_at(1.0))(self.model, Fixed(values)))
        shared = 0 if self.posterior.is_point else found.log_prior - log_guide
        return float(shared + found.likelihood - found.divergence)

    def _variance(self, estimates: list[float]) -> float:
        """The variance of one pass's estimate. Where the passes are too few, more draws are made."""
        if self.posterior.is_point and not self.model.site_roles.latent_sequences:
            return 0.0  # nothing is drawn
        n_lacking = _ENOUGH_ESTIMATES - len(estimates)
        if n_lacking <= 0 or not self.posterior.is_point:
            more = [self._estimate(self.batches) for _ in range(n_lacking)]
            return float(np.var(estimates + more, ddof=1))
        # Only the latent sequence is drawn. Its noise adds up over time, so a part shows it.
        part = self.batches.subset(np.random.default_rng(0), _NOISE_SAMPLES)[0]
        repeats = [self._estimate(Local([part])) for _ in range(_ENOUGH_ESTIMATES)]
        return float(np.var(repeats, ddof=1)) * self.batches.n_rows / part.n_samples

    def expected_log_joint(self) -> None:
        """None: the ELBO is estimated from random draws, so there is no exact log joint to check."""

    def _draw(self) -> tuple[Values, Tensor | int]:
        sites = traced(self.guide.shared, self.probe)
        values = {name: sites[name].value.double() for name in self.structure.sites}
        return values, sum(site.term() for site in sites.values() if site.role == "global")

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        state = prefixed("networks/", self.networks.state_dict())
        state["rate_factor"] = torch.tensor(self._rate_factor)
        if self._factors is not None:
            state |= prefixed("guide/", self._factors.state())
        else:
            state |= {f"guide/{i}": parameter for i, parameter in enumerate(self._shared)}
        for index, moments in self.optimizer.state_dict()["state"].items():
            state |= prefixed(f"adam/{index}/", moments)
        return {key: tensor.detach().clone() for key, tensor in state.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.networks.load_state_dict(strip_prefix("networks/", state))
        self._rate_factor = min(self._rate_factor, float(state["rate_factor"]))
        if self._factors is not None:
            self._factors.restore(strip_prefix("guide/", state))
        else:
            for i, parameter in enumerate(self._shared):
                parameter.detach().copy_(state[f"guide/{i}"])
        moments = {i: strip_prefix(f"adam/{i}/", state) for i in range(len(self.parameters))}
        saved = {i: {k: t.clone() for k, t in own.items()} for i, own in moments.items() if own}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": saved})
