"""Gradient SVI with Adam, for amortised guides, autoguides and users' guides."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrodyn._errors import InputError, listing
from pyrodyn._torch import prefixed, under
from pyrodyn._tracing import Run, Values, kind, site_log_prob, traced
from pyrodyn.data.batch import Batch
from pyrodyn.guides.draws import Draws
from pyrodyn.guides.joint import Guide
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.inference import ranks
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.structure import Structure
from pyrodyn.models.base import Schedule

_SHARPNESS = 10  # of the tanh KL annealing, as in the DyNeMo paper
_STORED_VALUES = 10_000_000


@dataclass
class Terms:
    """The parts of a one-sample ELBO. The last two are scaled to the whole data."""

    log_prior: Any
    log_guide: Any
    divergence: Any
    likelihood: Any

    def __add__(self, other: "Terms") -> "Terms":
        local = self.divergence + other.divergence, self.likelihood + other.likelihood
        return Terms(self.log_prior, self.log_guide, *local)


def terms(batch: Batch, guide: Guide) -> Terms:
    """Draw from the guide and score the draw."""
    sites = list(traced(guide, batch, "global", "local").values())
    drawn = {s["name"]: s["value"].double() for s in sites if kind(s) == "global"}
    drawn |= {s["name"]: s["value"] for s in sites if kind(s) == "local"}
    run = Run(guide.model._summed_out, batch, drawn, _missing)
    local = [site for site in sites if kind(site) == "local"]
    return Terms(
        run.log_prior(),
        sum(site_log_prob(site).sum() for site in sites if kind(site) == "global"),
        sum(s["fn"].divergence(run.sites[s["name"]]["fn"], s["value"]) * s["scale"] for s in local),
        run.log_likelihood(),
    )


class _Given:
    """A guide that gives fixed values."""

    def __init__(self, values: Values) -> None:
        self.values = values

    def __call__(self, batch: Batch) -> None:
        for name, value in self.values.items():
            pyro.sample(name, pyro.distributions.Delta(value, event_dim=value.dim()))


def _missing(site: Any) -> Tensor:
    raise InputError(f"The guide does not sample {site['name']!r}. It must draw every global site.")


def kl_weight(epoch: float, n_epochs: int) -> float:
    """The tanh schedule that brings in the KL term over the first `n_epochs`."""
    return 1.0 if epoch >= n_epochs else (1 + math.tanh(_SHARPNESS * (epoch / n_epochs - 0.5))) / 2


class GradientTrainer:
    """Passes of minibatch Adam, with annealing, clipping and a decaying learning rate."""

    monotone = False

    def __init__(
        self, guide: Guide, structure: Structure, batches: Batches, schedule: Schedule
    ) -> None:
        self.guide, self.structure, self.batches, self.schedule = (
            guide,
            structure,
            batches,
            schedule,
        )
        self.model = guide.model
        self.shared: Any = guide.shared
        self.posterior: Any = self.shared
        self.networks, self._caution = self.model._networks(), 1.0
        self._own = isinstance(self.shared, MeanField)
        blank = self.model._blank(batches.summary)
        named = traced(self.shared, blank, "param").values()
        self._shared = list(dict.fromkeys(site["value"].unconstrained() for site in named))
        drawn = traced(self.shared, blank, "global")
        if rigid := [name for name, site in drawn.items() if not site["fn"].has_rsample]:
            raise InputError(f"The guide must draw {listing(rigid)} with a reparametrised sample.")
        for name, site in structure.sites.items():
            if name in drawn and drawn[name]["value"].shape != site["value"].shape:
                raise InputError(
                    f"The guide must draw {name!r} with shape {tuple(site['value'].shape)}."
                )
        self.parameters = self._shared + list(self.networks.parameters())
        self.optimizer = torch.optim.Adam(
            [{"params": self.parameters}], betas=(0.9, 0.99), fused=True
        )
        if self.model._encoder is not None:
            self.model._encoder.window.fill_(schedule.sequence_length)

    def gradient(self, pieces: np.ndarray, weight: float) -> float:
        """Set the gradients of the annealed loss per sample. Returns the ELBO without annealing."""
        own, part, share = ranks.share(pieces)
        batch = replace(self.batches.take(own, self.batches.weight(pieces) * share), part=part)
        if self.structure.enumerated and not self.structure.summed:
            elbo = -pyro.infer.TraceEnum_ELBO(max_plate_nesting=1).differentiable_loss(
                self.model, self.guide, batch
            )
            objective = elbo
        else:
            t = terms(batch, self.guide)
            shared = (t.log_prior - t.log_guide) / ranks.size()
            objective = shared + t.likelihood - weight * t.divergence
            elbo = (
                t.likelihood - t.divergence + (0 if self._own and self.shared.is_point else shared)
            )
        self.optimizer.zero_grad()
        (-objective / self.batches.n_rows).backward()
        return ranks.add_up(self.parameters, float(elbo.detach()))

    def step(self, epoch: int, rng: np.random.Generator) -> dict[str, float]:
        """One pass. Its ELBO is the mean over minibatches."""
        s, elbos = self.schedule, []
        groups = self.batches.epoch(s.batch_size, s.sequence_length, rng)
        self.networks.train()
        for i, pieces in enumerate(groups):
            now = epoch + i / len(groups)
            progress, weight = now / s.n_epochs, kl_weight(now, s.kl_annealing)
            rate = (
                self._caution * s.learning_rate * s.learning_rate_decay ** max(0, 2 * progress - 1)
            )
            self.optimizer.param_groups[0]["lr"] = rate
            if self.model._encoder is not None:
                self.model._encoder.anneal(min(1.0, 2 * progress))
            elbos.append(self.gradient(pieces, weight))
            norm = torch.nn.utils.clip_grad_norm_(self.parameters, s.gradient_clip)
            if not (norm.isfinite() and math.isfinite(elbos[-1])):
                raise FloatingPointError("the loss or its gradient was not finite")
            self.optimizer.step()
            if self._own:
                self.shared.settle()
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
        self._caution /= 2
        return self._caution > 0.05

    @torch.no_grad()
    def finish(self) -> float:
        """The ELBO of whole segments, with no annealing and no relaxation, by Monte Carlo."""
        self.networks.eval()
        blank = self.model._blank(self.batches.summary)
        if not self._own:
            size = sum(site["value"].numel() for site in self.structure.sites.values())
            draws = [
                self._draw(blank)[0]
                for _ in range(int(np.clip(_STORED_VALUES // max(size, 1), 50, 1000)))
            ]
            self.posterior = Draws(
                {n: torch.stack([d[n] for d in draws])[None] for n in self.structure.sites}
            )
        estimates = []
        for _ in range(int(np.clip(400_000 // self.batches.n_rows, 1, 16))):
            values, log_guide = self._draw(blank)
            t = self.batches.total(terms, Guide(self.model, _Given(values)))
            shared = 0 if self.posterior.is_point else t.log_prior - log_guide
            estimates.append(float(shared + t.likelihood - t.divergence))
        return float(np.mean(estimates))

    def _draw(self, blank: Batch) -> tuple[Values, Any]:
        sites = traced(self.shared, blank, "global")
        values = {name: sites[name]["value"].double() for name in self.structure.sites}
        return values, sum(site_log_prob(site).sum() for site in sites.values())

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        state = prefixed("networks/", self.networks.state_dict()) | {
            "caution": torch.tensor(self._caution)
        }
        state |= prefixed(
            "guide/",
            self.shared.state() if self._own else {str(i): p for i, p in enumerate(self._shared)},
        )
        for index, moments in self.optimizer.state_dict()["state"].items():
            state |= prefixed(f"adam/{index}/", moments)
        return {key: tensor.detach().clone() for key, tensor in state.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.networks.load_state_dict(under("networks/", state))
        self._caution = min(self._caution, float(state["caution"]))
        if self._own:
            self.shared.restore(under("guide/", state))
        for i, parameter in enumerate(() if self._own else self._shared):
            parameter.detach().copy_(state[f"guide/{i}"])
        moments = {i: under(f"adam/{i}/", state) for i in range(len(self.parameters))}
        saved = {i: {k: t.clone() for k, t in own.items()} for i, own in moments.items() if own}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": saved})
