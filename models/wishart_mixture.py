"""The Bayesian Wishart mixture of Nielsen et al. (2017)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrodyn._errors import InputError, positive, whole
from pyrodyn._tracing import Run, Values
from pyrodyn.data import scatter, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions import Choice, Wishart, expected
from pyrodyn.distributions.conjugate import Dirichlet, InverseGamma
from pyrodyn.distributions.mixture import Scatter, scatter_predictive
from pyrodyn.models import starts, windows
from pyrodyn.models.base import Model, Schedule
from pyrodyn.observations import Gaussian, Observation
from pyrodyn.observations.gaussian import second_moment


class WishartMixture(Model):
    """Each window of zero-mean data is in one state, independently of the others.

        weights ~ Dirichlet(1)                  states_l ~ Categorical(weights)
        eta ~ InverseGamma(1, 1 / (D v))        C_l ~ Wishart(inverse(precision[states_l]), dof_l)
        precision[k] ~ Wishart(D, scale eta I)

    C_l is the scatter matrix of window l, dof_l the sum of its taper, D the number of channels
    and v their mean variance. It also takes `pyrodyn.scatter_matrices`.

    Parameters
    ----------
    n_states : int
    window : int
        In samples. It may be shorter than the channel count. A segment's last may be short.
    step : int, optional
        Samples between windows; by default they do not overlap.
    taper : str or array
        A name that `scipy.signal.get_window` knows, or `window` weights.
    eta : float, optional
        Fixes eta, which is otherwise learnt. The paper's simulations use 1e4.
    observation, priors
        As for `HMM`. Only ``Gaussian(learn_mean=False)`` has a Wishart scatter matrix.
    """

    _reads_scatter = True
    _citation = (
        "Nielsen et al. (2017), Modeling dynamic functional connectivity using a Wishart "
        "mixture model"
    )

    def __init__(
        self,
        n_states: int,
        window: int = 25,
        step: int | None = None,
        taper: Any = "boxcar",
        eta: float | None = None,
        observation: Observation | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(n_states, observation or Gaussian(learn_mean=False), priors)
        if type(self.observation) is not Gaussian or vars(self.observation) != vars(
            Gaussian(False)
        ):
            raise InputError(
                "WishartMixture sees only each window's scatter matrix, which is Wishart only for "
                f"Gaussian(learn_mean=False), not {observation!r}. Use the HMM with this one."
            )
        self.window, self.taper = whole("window", window), taper
        self.step = None if step is None else whole("step", step)
        if self.step and self.step > self.window:
            raise InputError(f"step={step} would skip samples. Keep it at most window={window}.")
        self._weights = windows.taper(taper, self.window)
        self.eta = None if eta is None else positive("eta", eta)
        self._check_priors()

    def model(self, batch: Batch) -> None:
        size, like, dof = batch.data.n_channels, batch.data.mean, batch.extras["dof"]
        weights = pyro.sample("weights", Dirichlet(like.new_ones(self.n_states)))
        if self.eta is None:
            eta = pyro.sample("eta", InverseGamma(like.new_ones(()), 1 / batch.data.variance.sum()))
        else:
            eta = pyro.deterministic("eta", like.new_tensor(self.eta))
        prior = Wishart(size, rate=expected.identity_over(eta, size))
        precision = pyro.sample("precision", prior.expand([self.n_states]))
        with pyro.plate("window", len(dof)):
            states = pyro.sample("states", Choice(weights), infer={"enumerate": "parallel"})
            pyro.sample("x", Scatter(precision, states, dof), obs=batch.x)

    def _bound(self, data: Summary) -> Any:
        if data.from_scatter:  # each row is a window already
            return self._with(window=1, step=None, _weights=np.ones(1))
        return self._with()

    def _blank(self, data: Summary) -> Batch:
        batch = Batch.empty(data, 1, 0)
        return replace(batch, x=data.covariance[None], extras={"dof": data.mean.new_ones(1)})

    def _pieces(self, segments: np.ndarray, length: int | None = None) -> np.ndarray:
        return spans.cut(segments, self.window, self.step)

    def _independent_spans(self, segments: np.ndarray) -> np.ndarray:
        return spans.cut(segments, self.window)

    def _collate(self, batch: Batch) -> Batch:
        return self._windowed(batch, spans.from_bounds(batch.bounds), self._weights)

    def _windowed(self, batch: Batch, pieces: np.ndarray, taper: np.ndarray) -> Batch:
        if batch.data.from_scatter:
            matrices, dof = scatter.unpack(batch.observed[pieces[:, 0]])
        else:
            matrices, dof = windows.scatter(batch.observed, pieces, taper)
        return replace(batch, x=matrices.contiguous(), extras={"dof": dof})

    def _collated_size(self, n_channels: int) -> int:
        return n_channels**2

    def _starts(self, batch: Batch, rng: np.random.Generator) -> Iterator[Tensor]:
        return starts.for_windows(batch, self.n_states, rng)

    def _schedule(self, n_samples: int) -> Schedule:
        count = -(-n_samples // (self.step or self.window))
        return Schedule(max(5, -(-500 * min(count, 2000) // count)), 2000, self.window, 0.02)

    def _why_not_a_bound(self) -> str | None:
        plain = self.step in (None, self.window) and np.all(self._weights == 1)
        return None if plain else "overlapping or tapered windows do not count each sample once"

    def _over(self, batch: Batch, task: Callable[[Batch], Any], scoring: bool) -> tuple[Any, Any]:
        """The windows for scoring or decoding, and `task`'s results for them, a block at a time."""
        segments = spans.from_bounds(batch.bounds)
        pieces = self._independent_spans(segments) if scoring else self._pieces(segments)
        taper = np.ones(self.window) if scoring else self._weights
        blocks = np.array_split(
            pieces, 1 + (len(pieces) - 1) // max(1, 2**23 // batch.data.n_channels**2)
        )
        return pieces, np.concatenate([task(self._windowed(batch, b, taper)) for b in blocks])

    def _decode(self, values: Values, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        found = self._over(batch, lambda b: Run(self, b, values).decode()[0], scoring=False)
        courses = windows.blend(*found, self._weights)
        return courses, courses.argmax(1)

    def _sample_paths(self, values: Values, batch: Batch, n_paths: int) -> np.ndarray:
        pieces, states = self._over(
            batch, lambda b: Run(self, b, values).sample_paths(n_paths).T, False
        )
        return states[windows.nearest(pieces)].T

    def _score_method(self) -> str:
        return "closed form"

    def _pointwise(self, values: Values, batch: Batch, n_particles: int) -> np.ndarray:
        return windows.share(*self._over(batch, lambda b: Run(self, b, values).pointwise(), True))

    def _has_predictive(self, posterior: Any) -> bool:
        factor = getattr(posterior, "factors", {}).get("precision")
        return hasattr(factor, "q") and type(self).model is WishartMixture.model

    def _predictive(self, posterior: Any, batch: Batch) -> np.ndarray:
        q = posterior.factors["precision"].q
        log_weights = (
            Run(self, self._blank(batch.data), posterior.centre()).sites["states"]["fn"].natural[0]
        )

        def density(b: Batch) -> np.ndarray:
            each = scatter_predictive(q, b.observed, b.extras["dof"]) + log_weights
            return each.logsumexp(1).cpu().numpy()

        return windows.share(*self._over(batch, density, scoring=True))

    def _static(self) -> Model:
        return WishartMixture(1, self.window, eta=self.eta)

    def _matched(self, data: Summary) -> Batch:
        return replace(self._blank(data), x=second_moment(data, False)[None], scale=data.n_samples)

    def _simulate(self, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        sizes = spans.lengths(self._independent_spans(spans.from_bounds(batch.bounds)))
        dof = torch.as_tensor(sizes).to(batch.data.mean)
        drawn = Run(self, replace(batch, extras={"dof": dof}), values).x
        samples = drawn.draw_samples()
        inside = torch.arange(samples.shape[1], device=dof.device) < dof[:, None]
        states = drawn.states.repeat_interleave(dof.long())
        return samples[inside], torch.nn.functional.one_hot(states, self.n_states)

    def _moments(self, values: Values, data: Summary) -> tuple[Tensor, Tensor]:
        covariances = expected.inverse(Run(self, self._blank(data), values).x.precision)
        return torch.zeros_like(covariances[:, 0]), covariances
