"""What every model has in common. The defaults work from the traced model function alone."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from pyrodyn._errors import InputError, one_of, whole
from pyrodyn._parts import Part
from pyrodyn._torch import isolated
from pyrodyn._tracing import Run, Values
from pyrodyn.data import limits, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions import Selected
from pyrodyn.models import sites, starts
from pyrodyn.observations import Gaussian, Observation, Poisson


@dataclass(frozen=True)
class Schedule:
    """A model's defaults for gradient training. `fit` documents the fields."""

    n_epochs: int
    batch_size: int
    sequence_length: int
    learning_rate: float
    kl_annealing: int = 0
    learning_rate_decay: float = 0.03
    gradient_clip: float = 10.0


class Model(Part):
    """Subclass this and write `model` for a new kind of model.

    Parameters
    ----------
    n_states : int
    observation : observations.Observation, optional
        Gaussian by default. ``self.observation(self.n_states, batch)`` draws its parameters.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}`` for any global site of `model`.
    """

    _default_guide = "conjugate"
    _reads_scatter = False
    _mixes = False  # whether time courses are mixing coefficients rather than probabilities
    _encoder: Any = None  # the guide for a latent sequence, in models that have one
    _citation = ""
    _export_samples = 50_000  # the most on which the ArviZ export evaluates the likelihood

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.n_states = whole("n_states", n_states)
        limits.require_at_most(self.n_states, limits.MAX_STATES, "states", "Use fewer.")
        self.observation = Gaussian() if observation is None else observation
        if not isinstance(self.observation, Observation):
            raise InputError(
                "observation must be an instance such as observations.Gaussian(); got "
                f"{observation!r}."
            )
        if not isinstance(priors or {}, Mapping):
            raise InputError(f"priors must be a dictionary of {{site: prior}}; got {priors!r}.")
        self.priors = dict(priors or {})
        if {"precision", "covariance"} <= self.priors.keys():
            raise InputError("A prior on covariance replaces the one on precision. Give only one.")

    def model(self, batch: Batch) -> None:
        """The Pyro program. It must observe ``batch.x`` at a site named ``"x"``."""
        raise NotImplementedError(f"{type(self).__name__} must define model(self, batch).")

    def __call__(self, batch: Batch) -> None:
        """Run `model` with the priors in force."""
        with sites.Sites(self.priors, batch):
            self.model(batch)

    def __str__(self) -> str:
        lines = [type(self).__name__ + "("]
        lines += [f"    {k}={v!r}," for k, v in self._settings().items() if k != "priors"]
        lines.append(")\nPriors:")
        pairs = zip(self._outline() or (), self._outline(4) or ())
        shown = {site["name"]: sites.describe(site["fn"], other["fn"]) for site, other in pairs}
        if "covariance" in self.priors:
            shown.pop("precision", None)
        shown |= {name: f"{sites.describe(p)}  [yours]" for name, p in self.priors.items()}
        return "\n".join(lines + [f"    {name} ~ {text}" for name, text in shown.items()])

    # Setting up

    def _outline(self, size: int = 3) -> list[Any] | None:
        """The global sites with their default priors, from a run on made-up data if that works."""
        eye = size * torch.eye(size * (1 + self.observation.lags), dtype=torch.float64) + 0.5
        data = Summary(100, 2, eye[0, :size], eye[:size, :size], eye[size:, size:])
        with isolated(), suppress(Exception):  # a part may insist on the real number of channels
            model = self._with(priors={})._bound(data)
            return Run(model._summed_out, model._blank(data), {}).of("global")
        return None

    def _check_priors(self, drawn: list[Any] | None = None) -> None:
        """Raise if a prior's name is not a site. Without `drawn` sites, only if that is certain."""
        if drawn is None:
            hyper = any(callable(p) and not hasattr(p, "log_prob") for p in self.priors.values())
            drawn = (
                self._outline() if self.priors and not (hyper and len(self.priors) > 1) else None
            )
        if drawn is not None:
            names = [site["name"] for site in drawn]
            names += ["covariance"] if "precision" in names and "covariance" not in names else []
            for name in self.priors:
                one_of(f"site of {type(self).__name__} in priors:", name, names)

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _resized(self, **settings: Any) -> Self:
        """A copy with other values for some of the constructor's arguments."""
        for name in settings:
            one_of(f"setting of {type(self).__name__}", name, self._settings())
        return type(self)(**(self._settings() | settings))

    def _bound(self, data: Summary) -> Self:
        """A copy for one fit, with fresh networks if it has any."""
        return self._with()

    def _networks(self) -> nn.Module:
        return nn.Module()

    def _summed_out(self, batch: Batch) -> None:
        """The program from which results are computed."""
        self(batch)

    def _blank(self, data: Summary) -> Batch:
        """A tiny observed batch, on which the model runs to show its sites."""
        empty = Batch.empty(data, 2, self.observation.lags)
        return self._collate(replace(empty, x=data.mean.round().repeat(2, 1)))

    # Training

    def _pieces(self, segments: np.ndarray, length: int | None = None) -> np.ndarray:
        """The spans to train on: whole segments, or for minibatches cuts of `length`."""
        return segments if length is None else spans.cut(segments, length)

    def _collate(self, batch: Batch) -> Batch:
        """Turn a batch of pieces into what `model` observes."""
        return batch

    def _collated_size(self, n_channels: int) -> int:
        """The values that `_collate` makes of each piece."""
        return 0

    def _starts(self, batch: Batch, rng: np.random.Generator) -> Iterator[Tensor]:
        """Guesses at the (unit, state) posterior, to initialise from."""
        return starts.for_samples(batch, self.n_states, rng)

    def _regrouped(self, values: Values, batch: Batch, rng: np.random.Generator) -> Tensor | None:
        """A guess that may lead out of the local optimum at `values`, if there is one."""
        if not 2 < self.n_states <= 64 or self._collated_size(1):
            return None
        return starts.regrouped(batch, self._decode(values, batch)[1], self.n_states, rng)

    def _simpler(self) -> "Model | None":
        """A model with the same states that natural gradients can fit, to initialise from."""
        return None

    def _schedule(self, n_samples: int) -> Schedule:
        length = min(n_samples, 5000)
        size = min(4, -(-n_samples // length))
        return Schedule(
            max(5, -(-500 * size * length // max(n_samples, size * length))), size, length, 0.02
        )

    def _why_not_a_bound(self) -> str | None:
        """Why this model's ELBO does not bound the evidence, whatever the guide."""
        return None

    # Results, for a batch of whole segments

    def _decode(self, values: Values, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The (time, state) time courses and the path."""
        return Run(self._summed_out, batch, values).decode()

    def _spread(self, values: Values, batch: Batch, weigh: Callable[[Any], Any]) -> np.ndarray:
        """The posterior standard deviation of the time courses."""
        probabilities = self._decode(values, batch)[0].clip(0, 1)
        return np.sqrt(probabilities * (1 - probabilities))

    def _sample_paths(self, values: Values, batch: Batch, n_paths: int) -> np.ndarray:
        return Run(self._summed_out, batch, values).sample_paths(n_paths)

    def _score_method(self) -> str:
        return "exact"

    def _pointwise(self, values: Values, batch: Batch, n_particles: int) -> np.ndarray:
        """(estimate, time) log densities given the past: one row if exact; see `particles`."""
        return Run(self._summed_out, batch, values).pointwise()[None]

    def _has_predictive(self, posterior: Any) -> bool:
        """Whether `_predictive` can average that over this posterior in closed form."""
        return False

    def _predictive(self, posterior: Any, batch: Batch) -> np.ndarray:
        raise NotImplementedError

    def _independent_spans(self, segments: np.ndarray) -> np.ndarray:
        """The spans that are independent given the parameters."""
        return segments

    def _conditional(self, values: Values, batch: Batch) -> tuple[np.ndarray, Values]:
        """Each sample's log likelihood for ArviZ, and any latent draw that it is given."""
        return self._pointwise(values, batch, 0)[0], {}

    def _static(self) -> "Model":
        """The one-state model that Bayes factors compare this one with."""
        learns = getattr(self.observation, "learn_mean", True)
        return _Static(1, Gaussian(learns) if self.observation.continuous else Poisson())

    def _matched(self, data: Summary) -> Batch:
        """A small batch with the training data's size, mean and covariance."""
        values, vectors = torch.linalg.eigh(data.covariance * data.n_channels)
        spokes = (vectors * values.clamp(min=0).sqrt()).T * self.observation.continuous
        x = data.mean + torch.cat([spokes, -spokes])
        return replace(Batch.empty(data, len(x), 0), x=x, scale=data.n_samples / len(x))

    def _simulate(self, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        """(time, channel) data and (time, state) time courses for an unobserved batch."""
        run = Run(self._summed_out, batch, values)
        states = run.of("enumerated")[0]["value"] if run.of("enumerated") else run.x.states
        return run.of("data")[0]["value"], nn.functional.one_hot(states, self.n_states)

    def _moments(self, values: Values, data: Summary) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance."""
        run = Run(self._summed_out, self._blank(data), values)
        if hasattr(run.x, "emission"):
            return run.x.emission.moments()
        draws = run.x.sample((20_000,)).reshape(20_000, self.n_states, -1, data.n_channels)[:, :, 0]
        return draws.mean(0), torch.stack([torch.atleast_2d(d.T.cov()) for d in draws.unbind(1)])


class _Static(Model):
    """Independent samples from one distribution."""

    def model(self, batch: Batch) -> None:
        emission = self.observation(1, batch)
        with pyro.plate("time", batch.n_samples):
            only = torch.zeros(batch.n_samples, dtype=torch.long, device=batch.data.mean.device)
            pyro.sample("x", Selected(emission, only), obs=batch.x)
