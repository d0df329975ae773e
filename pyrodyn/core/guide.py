"""What every guide has in common."""

import inspect
from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.distributions.base import Statistics
from pyrodyn.distributions.chains.gaussian_hmm import GaussianHMMSweeps
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.latents.base import LatentModel
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.handlers import OwnParameters
from pyrodyn.tracing.trace import ModelTrace, Values, traced

GuideFunction = Callable[[Batch], object]
Factors = Mapping[str, TorchDistribution]


@runtime_checkable
class Factorised(Protocol):
    """A guide for the global sites that has one factor for each."""

    def distributions(self) -> Factors:
        """Each site's factor."""

    def expected(self) -> Values:
        """Each site's centre, carrying its expected statistics."""

    def settle(self) -> None:
        """Fold the changes made by gradient steps into the factors' parameters."""


class Guide:
    """q(global sites) q(latent states | x, global sites), as a plain callable of the batch.

    A subclass writes `sample_latents` if its model has a latent sequence. The rest is optional.

    Parameters
    ----------
    model : Model
        Bound to the data.
    shared : callable
        The guide for the global sites that ``fit(guide=...)`` chose.
    assign : bool
        Give an enumerated site a q of its own, as `pyrodyn.build` does.

    Other Parameters
    ----------------
    batch : core.Batch
        The sequences of prepared samples.
    values : dict
        ``{global site: its value}``.
    q : dict
        ``{global site: its factor of the posterior}``.

    Attributes
    ----------
    model : Model
    shared : callable
        The guide for the global sites that ``fit(guide=...)`` chose.
    """

    compiled_gibbs: type[GaussianHMMSweeps] | None = None  # provisional

    def __init__(self, model: LatentModel, shared: GuideFunction, assign: bool = False) -> None:
        self.model = model
        self.shared = shared
        self._assign = assign
        self._factorised = shared if isinstance(shared, Factorised) else None

    def __call__(self, batch: Batch) -> Values:
        values = self._sample_globals(batch)
        if batch.x is not None:  # with nothing to condition on, the states come from the model
            with poutine.scale(scale=batch.scale), OwnParameters(self.model.networks):
                self.sample_latents(batch, values)
        return values

    def _sample_globals(self, batch: Batch) -> Values:
        if self._factorised is None:
            sites = traced(self.shared, batch).values()
            values = {site.name: site.value for site in sites if site.role in ("global", "local")}
            if taken := values.keys() & self.model.site_roles.latent_sequences:
                raise InputError(
                    f"guide= is for the global sites. To change q({taken.pop()}), give the "
                    "model an encoder=, or a Guide of its own."
                )
            return values
        q = self._factorised.distributions()
        drawn = {name: site.value for name, site in traced(self.sample_parameters, q).items()}
        return {name: drawn[name] if name in drawn else pyro.sample(name, q[name]) for name in q}

    def sample_parameters(self, q: Factors) -> None:
        """Draw global sites from their factors in `q`. Any that are left out are drawn next."""

    def sample_latents(self, batch: Batch, values: Values) -> None:
        """Draw the latent sequences with ``pyro.sample``, given the global sites' `values`.

        By default there are none, and discrete states are summed out in the model. In a pair from
        `pyrodyn.build`, an enumerated site gets q(state) in proportion to exp E[log p(state, x)].
        """
        if not self._assign or self._factorised is None:
            return
        with torch.no_grad():
            self._factorised.settle()
            trace = ModelTrace(self.model, batch, self._factorised.expected())
            probabilities = torch.as_tensor(states_of(trace).decode()[0]).to(batch.data.mean)
        site = trace.of("enumerated")[0]
        with pyro.plate(next(iter(site.plates)), len(probabilities)):
            pyro.sample(site.name, dist.Categorical(probabilities), infer={"enumerate": "parallel"})

    @property
    def latent_name(self) -> str:
        """The name of the program's latent sequence, or of its first."""
        return self.model.site_roles.latent_sequences[0]

    def evidence(self, batch: Batch, values: Values) -> Tensor:
        """The log likelihood of each sample under each state alone.

        Returns
        -------
        (time, state) tensor
            In nats.
        """
        return self.model.latents.evidence(self.model, values, batch)

    @staticmethod
    def updates(
        prior: Mapping[str, Conjugate], q: Mapping[str, Conjugate], statistics: Statistics
    ) -> Mapping[str, Conjugate]:
        """One sweep of coordinate ascent in closed form.

        `fit` uses these updates if they agree with those that it derives from the program, and
        otherwise the derived ones.

        Parameters
        ----------
        prior : dict
            ``{global site: its prior}``.
        statistics : Statistics
            The data's expected sufficient statistics, as attributes. A `HiddenChain` gives
            ``initial_counts`` and ``transition_counts``; Gaussian states give ``counts``, ``sums``
            and ``scatter``; a `Choice` gives ``assignments``; and `Scatter` gives ``counts`` and
            ``scatter``. As a list, it holds the expected log likelihood's gradient in each natural
            parameter, which also serves distributions that name no statistics.

        Returns
        -------
        dict
            A new factor for every global site.
        """
        return {}


def guide_class(model: object) -> type[Guide]:
    """The model's `Guide`. A subclass may have hidden it behind a method of the same name."""
    candidates = [vars(owner).get("guide") for owner in (model, *type(model).__mro__)]
    return next(c for c in candidates if inspect.isclass(c) and issubclass(c, Guide))


class Fixed:
    """A guide for the global sites that gives the same values every time."""

    def __init__(self, values: Values) -> None:
        self.values = values

    def __call__(self, batch: Batch) -> None:
        for name, value in self.values.items():
            pyro.sample(name, dist.Delta(value, event_dim=value.dim()))
