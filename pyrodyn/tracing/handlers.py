"""The handlers under which every program runs: for the user's priors, and for networks."""

import inspect
import weakref
from collections.abc import Mapping

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.plate_messenger import PlateMessenger
from torch import Tensor, nn
from torch.distributions import Distribution, biject_to, constraints

from pyrodyn import priors
from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import stock
from pyrodyn.distributions.chains.reference import restarted
from pyrodyn.distributions.expected import inverse
from pyrodyn.site_names import convention, replacement
from pyrodyn.tracing.printing import describe
from pyrodyn.tracing.site_roles import ONE_HOT, UNCONSTRAINED, SiteRoles
from pyrodyn.tracing.trace import Message, Role, role_of


class SiteRewriter(Messenger):
    """Swaps priors, makes each latent site one event, and scales minibatches."""

    def __init__(self, chosen: Mapping[str, object], roles: SiteRoles, batch: Batch) -> None:
        super().__init__()
        self._chosen = chosen
        self._roles = roles
        self._batch = batch
        self._seen: set[str] = set()
        self._mid_site = False  # during a sample site, pyro.param calls come from a handler guide

    def _pyro_param(self, message: Message) -> None:
        if message["value"] is None and not self._mid_site:
            raise InputError(
                f"The model calls pyro.param({message['name']!r}). Give it a prior with "
                "pyro.sample; fit(guide='point') then makes a point estimate. For a network, "
                "return it from the model's build_networks."
            )

    def _pyro_sample(self, message: Message) -> None:
        role = self._role(message)
        if role not in ("derived", "plate"):
            message["infer"] = {**(message["infer"] or {}), "role": role}
        if role in ("data", "local", "enumerated"):
            message["scale"] = self._batch.scale * message["scale"]
        if role == "global":
            self._rewrite_global(message)
        elif role == "local":
            _rewrite_local(message)
        elif role == "data" and self._is_chain_over_batch(message):
            message["fn"] = restarted(message["fn"], self._batch)
        self._mid_site = True

    def _pyro_post_sample(self, message: Message) -> None:
        self._mid_site = False

    def _role(self, message: Message) -> Role:
        role, name, roles = role_of(message), message["name"], self._roles
        if role == "data" and name in roles.constant_sites:
            return "constant"
        if role not in ("global", "local"):
            return role
        if name in roles.latent_sequences or name + ONE_HOT in roles.latent_sequences:
            return "local"
        is_not_global = roles.global_sites is not None and name not in roles.global_sites
        if self._batch.x is None and is_not_global:
            return "data"
        return role

    def _is_chain_over_batch(self, message: Message) -> bool:
        hmm, value = message["fn"], message["value"]
        if type(hmm) is not dist.DiscreteHMM or hmm.batch_shape:
            return False
        length = hmm.duration if value is None else len(value)
        return length in (None, self._batch.n_samples)

    def _rewrite_global(self, message: Message) -> None:
        name, default = message["name"], message["fn"]
        message["cond_indep_stack"] = ()
        self._seen.add(name)
        if (other := replacement(name)) and other in self._chosen and other not in self._seen:
            drawn = _sample_instead(other, default)
            _derive(message, inverse(drawn) if _is_matrix(default) else 1 / drawn)
            return
        prior = self._prior(name, default)
        if name in self._chosen:
            message["infer"]["default"] = default
        shape, device = default.batch_shape + default.event_shape, self._batch.data.mean.device
        try:
            if not isinstance(prior, Distribution):
                _derive(message, self._fixed(name, prior, default).to(device))
                return
            prior = _with_entries_masked(prior, message)
            message["fn"] = stock.as_site_prior(prior, shape, device)
        except (ValueError, RuntimeError, TypeError) as error:
            raise InputError(
                f"The prior for {name!r} must be a distribution or a value that fits the shape "
                f"{tuple(shape)}; got {describe(prior)} ({error})."
            ) from error
        if name in self._roles.dependent_support:
            transform = biject_to(message["fn"].support)
            free = stock.Unconstrained(message["fn"], transform, self._roles.jacobian)
            _derive(message, transform(_sample_instead(name + UNCONSTRAINED, free)))

    def _prior(self, name: str, default: Distribution) -> object:
        """The distribution or value in force at a site."""
        prior = self._chosen.get(name, default)
        if callable(prior) and not isinstance(prior, Distribution):
            arguments = inspect.signature(prior).parameters.values()
            if any(argument.default is argument.empty for argument in arguments):
                shape = default.batch_shape + default.event_shape
                prior = prior(priors.Site(name, shape, self._batch.data))
            else:
                prior = prior()
        factors = (constraints.corr_cholesky, constraints.lower_cholesky)
        if convention(name).inverse and getattr(stock.unwrap(prior), "support", None) in factors:
            raise InputError(
                f"The prior for {name!r} draws Cholesky factors, not the matrix. Use "
                "priors.LKJ(), or a function that samples a factor and returns the matrix."
            )
        return prior

    def _fixed(self, name: str, given: object, default: Distribution) -> Tensor:
        value = given if isinstance(given, Tensor) else torch.tensor(np.array(given, float))
        value = stock.cast(value, value.device).expand(default.batch_shape + default.event_shape)
        if convention(name).inverse and _is_matrix(default) and not callable(self._chosen[name]):
            torch.linalg.cholesky(value)  # it must be positive definite
        return value


class OwnParameters(Messenger):
    """Answers ``pyro.param`` for a module's parameters with those very parameters.

    Pyro's store would share them by name between all the models in a process, and save them by pickle.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._module = module
        self._identities: set[int] | None = None

    def _pyro_param(self, message: Message) -> None:
        if self._identities is None:
            self._identities = {id(parameter) for parameter in self._module.parameters()}
        parameter = message["args"][-1]
        if id(parameter) in self._identities:
            view = parameter.view(parameter.shape)
            view.unconstrained = weakref.ref(parameter)  # where SVI looks for what to train
            message["value"] = view


def _is_matrix(distribution: Distribution) -> bool:
    return len(stock.unwrap(distribution).event_shape) == 2


def _sample_instead(name: str, distribution: Distribution) -> Tensor:
    """Sample a stand-in for the site at hand, whose shape already includes the plates."""
    with block_messengers(lambda handler: isinstance(handler, PlateMessenger)):
        return pyro.sample(name, distribution)  # type: ignore[arg-type]


def _with_entries_masked(distribution: Distribution, message: Message) -> Distribution:
    """Move a mask on single entries into the distribution, which is about to become one event."""
    if torch.as_tensor(message["scale"]).dim():
        raise InputError(f"{message['name']!r} has a scale for each entry. Give it one number.")
    mask = message["mask"]
    if not isinstance(mask, Tensor) or not mask.dim():
        return distribution
    message["mask"] = None
    return dist.MaskedDistribution(distribution, mask)


def _rewrite_local(message: Message) -> None:
    distribution = message["fn"]
    message["cond_indep_stack"] = ()
    if isinstance(stock.unwrap(distribution), torch.distributions.Categorical):
        # The guide's draws are rows of weights, so that gradients can reach it.
        one_hot = dist.OneHotCategorical(logits=stock.unwrap(distribution).logits)
        _derive(message, _sample_instead(message["name"] + ONE_HOT, one_hot).argmax(-1))
    elif distribution.batch_shape:
        masked = _with_entries_masked(distribution, message)
        message["fn"] = dist.Independent(masked, len(masked.batch_shape))


def _derive(message: Message, value: Tensor) -> None:
    """Turn a site into what `pyro.deterministic` would record."""
    message["fn"] = dist.Delta(value, event_dim=value.dim(), validate_args=False).mask(False)
    message.update(value=value, is_observed=True, scale=1.0, mask=None)
    message["infer"]["_deterministic"] = True
