"""What every model has in common."""

from collections.abc import Mapping
from typing import Self

from pyro import poutine
from torch import nn

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part, changed, settings_of
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.validation import require_int
from pyrodyn.core.guide import Fixed, Guide, guide_class
from pyrodyn.data import limits
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.layout import Layout
from pyrodyn.latents.base import Latents
from pyrodyn.latents.discrete import Discrete
from pyrodyn.observations import Gaussian, Observation
from pyrodyn.site_names import replacement
from pyrodyn.tracing.handlers import OwnParameters, SiteRewriter
from pyrodyn.tracing.printing import priors_in_force
from pyrodyn.tracing.program import PARTS
from pyrodyn.tracing.site_roles import SiteRoles
from pyrodyn.tracing.trace import TracedSite, Values, traced
from pyrodyn.training.base import Training


class Model(Part, ShownAsText):
    """Subclass this and write `model` for a new kind of model.

    Parameters
    ----------
    n_states : int
        The number of states.
    observation : observations.Observation, optional
        Gaussian by default. ``self.observation(self.n_states, batch)`` draws its parameters.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}`` for any global site of `model`.

    Attributes
    ----------
    guide : subclass of core.Guide
    layout : core.Layout
    latents : core.Latents
    training : core.Training
        The defaults of these four suit any model whose discrete states can be summed out.
    dims : dict
        ``{site: names of its axes}``, where the guess from their sizes will not do.
    citation : str
        For the report.
    networks : nn.ModuleDict
        What `build_networks` returned, once the model is bound to data.
    """

    guide: type[Guide] = Guide
    layout: Layout = Layout()
    latents: Latents = Discrete()
    training: Training = Training()
    citation = ""
    networks = nn.ModuleDict()
    site_roles = SiteRoles()  # provisional: what `fit` finds by tracing the program
    anatomy = property(lambda self: self.site_roles)  # its name in earlier releases

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
    ) -> None:
        self.n_states = require_int("n_states", n_states)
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
        for name in self.priors:
            if (other := replacement(name)) in self.priors:
                raise InputError(f"A prior on {other} replaces the one on {name}. Give only one.")

    def model(self, batch: Batch) -> None:
        """The Pyro program. It must observe ``batch.x``.

        Parameters
        ----------
        batch : core.Batch
            Its ``x`` is (time, channel), with sequences laid end to end.
        """
        raise NotImplementedError(f"{type(self).__name__} must define model(self, batch).")

    def build_networks(self, data: Summary) -> dict[str, nn.Module]:
        """Fresh networks by name, for the program and its guide. They are trained and saved.

        Any part of the model, such as its observation model, its dynamics or a prior, may define
        this method too. The part then finds its own networks in ``self.networks``.

        Parameters
        ----------
        data : core.Summary
            The prepared training data in a few numbers.

        Returns
        -------
        dict
            ``{name: nn.Module}``.
        """
        return {}

    def bind(self, data: Summary) -> Self:
        """A copy for one fit to these data, with networks of its own.

        Parameters
        ----------
        data : core.Summary
            The prepared training data in a few numbers.

        Returns
        -------
        Model
            The original is left unchanged.
        """
        networks = nn.ModuleDict(self.build_networks(data))
        parts = {n: _bound(part, data, PARTS + n, networks) for n, part in vars(self).items()}
        return changed(self, **parts | {"networks": networks.to(data.mean.device)})

    def trace_guide(self, values: Values, batch: Batch) -> dict[str, TracedSite]:
        """Provisional: the guide's sites for the latent sequences, each with a draw."""
        guide = guide_class(self)(self, Fixed(values))
        with poutine.block(), OwnParameters(self.networks):
            return traced(guide.sample_latents, batch, values)

    def __call__(self, batch: Batch) -> None:
        """Run `model` with the priors in force."""
        with SiteRewriter(self.priors, self.site_roles, batch), OwnParameters(self.networks):
            self.model(batch)

    def __str__(self) -> str:
        settings = settings_of(self)
        lines = [type(self).__name__ + "("]
        lines += [f"    {name}={value!r}," for name, value in settings.items() if name != "priors"]
        lines.append(")\nPriors:")
        lines += [f"    {name} ~ {text}" for name, text in priors_in_force(self).items()]
        return "\n".join(lines)


def _bound(part: object, data: Summary, path: str, networks: nn.ModuleDict) -> object:
    """A copy of a part that holds fresh networks, or the part itself if nothing in it builds any.

    The new networks are also added to the model's `networks`, under `path`.
    """
    if not isinstance(part, dict | Part):
        return part
    n_before, members = len(networks), part if isinstance(part, dict) else vars(part)
    bound = {key: _bound(each, data, f"{path}/{key}", networks) for key, each in members.items()}
    if hasattr(part, "build_networks") and (own := part.build_networks(data)):
        bound["networks"] = networks[path.replace(".", "_")] = nn.ModuleDict(own)
    if len(networks) == n_before:
        return part
    return bound if isinstance(part, dict) else changed(part, **bound)
