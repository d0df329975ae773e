"""Run a program with its global sites set, and sort its sites by how they are sampled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.distributions.base import (
    Natural,
    SequenceDistribution,
    Statistics,
    name_statistics,
    natural_of,
)
from pyrodyn.tracing.program import Program

Values = dict[str, Tensor]
Message = dict[str, Any]  # what Pyro passes to a handler
Role = Literal["global", "local", "enumerated", "data", "constant", "derived", "plate"]


def role_of(message: Message) -> Role:
    """A sample site's role. `ModelTrace` describes them."""
    infer = message["infer"] or {}
    if site_is_subsample(message):  # type: ignore[arg-type]
        return "plate"
    # A reparameteriser leaves the site behind as a point mass, masked out of the density.
    is_point_mass = isinstance(getattr(message["fn"], "base_dist", None), Delta)
    if infer.get("_deterministic") or (is_point_mass and message["is_observed"]):
        return "derived"
    if "role" in infer:  # from the model's site roles
        return infer["role"]
    if message["is_observed"]:
        return "data"
    if infer.get("enumerate"):
        return "enumerated"
    is_sequence = infer.get("local") or isinstance(message["fn"], SequenceDistribution)
    return "local" if is_sequence else "global"


@dataclass
class TracedSite:
    """One ``pyro.sample`` statement. `plates` gives the dimension of each plate around it."""

    name: str
    role: Role
    distribution: Distribution
    value: Tensor
    scale: float | Tensor
    mask: bool | Tensor | None
    plates: dict[str, int | None]
    infer: Mapping[str, Any]

    @classmethod
    def of(cls, message: Message) -> "TracedSite":
        """The site that a message describes."""
        return cls(
            name=message["name"],
            role=role_of(message),
            distribution=message["fn"],
            value=message["value"],
            scale=message["scale"],
            mask=message["mask"],
            plates={frame.name: frame.dim for frame in message["cond_indep_stack"]},
            infer=message["infer"] or {},
        )

    def log_prob(self) -> Tensor:
        """The log density, masked but neither scaled nor summed."""
        return scale_and_mask(self.distribution.log_prob(self.value), mask=self.mask)

    def term(self) -> Tensor:
        """What the site adds to the log joint."""
        if isinstance(self.scale, Tensor):
            return (self.log_prob() * self.scale).sum()
        return self.log_prob().sum() * self.scale


def traced(function: Callable[..., object], *args: object) -> dict[str, TracedSite]:
    """Run a guide, or part of one, and return its sample sites."""
    nodes = poutine.trace(function).get_trace(*args).nodes.values()
    sites = [TracedSite.of(node) for node in nodes if node["type"] == "sample"]  # type: ignore[arg-type]
    return {site.name: site for site in sites if site.role != "plate"}


class ModelTrace(Messenger):
    """One execution of a model, hidden from any handlers outside it.

    A site's role comes from how it is sampled:

    - ``"data"``: observed, and read from the batch; ``"constant"``: observed, but not from the batch;
    - ``"enumerated"``: discrete, and summed out;
    - ``"local"``: a latent sequence, which the guide draws;
    - ``"derived"``: fixed, or computed from other sites;
    - ``"global"``: the rest, which are the parameters.

    Parameters
    ----------
    model : Model
        Bound to the data.
    batch : Batch
        If it is observed, enumerated sites take every value and local sites default to zeros.
    values : dict
        Values for sites, by name. Other global sites take `fill(site)`, or else a draw.
    fill : callable, optional
        From a site to its value.
    unobserve : bool
        Draw the data sites, whatever they observe.

    Other Parameters
    ----------------
    *roles : str
        Any of those above.

    Attributes
    ----------
    sites : dict
        Each has a ``name``, ``role``, ``distribution`` and ``value``.
    """

    def __init__(
        self,
        model: Program,
        batch: Batch,
        values: Mapping[str, Tensor],
        fill: Callable[[TracedSite], Tensor] | None = None,
        unobserve: bool = False,
    ) -> None:
        super().__init__()
        self.batch = batch
        self.sites: dict[str, TracedSite] = {}
        self._values = values
        self._fill = fill
        self._simulating = unobserve or batch.x is None
        self.n_states = model.n_states
        self.site_roles = model.site_roles
        self.anatomy = model.site_roles  # its name in earlier releases
        self._by_role: dict[Role, list[TracedSite]] = {}
        self._run(model)

    def _run(self, model: Program) -> None:
        with poutine.block(), self:
            model(self.batch)

    def _pyro_sample(self, message: Message) -> None:
        role, distribution = role_of(message), message["fn"]
        if role == "data" and self._simulating:
            message["infer"] = {**(message["infer"] or {}), "role": role}
            message.update(value=None, is_observed=False)
        elif role in ("data", "constant", "plate"):
            return
        elif message["name"] in self._values:
            message["value"] = self._values[message["name"]]
        elif role == "global" and self._fill:
            message["value"] = self._fill(TracedSite.of(message))
        elif role == "enumerated" and not self._simulating:
            message["value"] = self._every_value(distribution)
        elif role == "local" and not self._simulating:
            message["value"] = torch.zeros(distribution.shape(), device=self.batch.data.mean.device)

    def _every_value(self, distribution: Distribution) -> Tensor:
        """The support. Successive sites alternate between two dimensions, as under ``pyro.markov``."""
        values = distribution.enumerate_support(expand=False)
        n_right = self.site_roles.plate_depth + len(self.of("enumerated")) % 2
        return values.reshape(len(values), *[1] * n_right, *distribution.event_shape)

    def _pyro_post_sample(self, message: Message) -> None:
        site = TracedSite.of(message)
        if site.role == "plate":
            return
        if site.name in self.sites:
            raise InputError(f"The model samples {site.name!r} twice. Rename one of the sites.")
        self.sites[site.name] = site
        self._by_role.setdefault(site.role, []).append(site)

    def of(self, *roles: Role) -> list[TracedSite]:
        """The sites that have these roles.

        Returns
        -------
        list
            For each role, in the order of the program.
        """
        if len(roles) == 1:
            return self._by_role.get(roles[0], [])
        return [site for role in roles for site in self.of(role)]

    def values(self, *roles: Role) -> Values:
        """The values of the sites that have these roles.

        Returns
        -------
        dict
            By name.
        """
        return {site.name: site.value for site in self.of(*roles)}

    def total(self, *roles: Role) -> Tensor:
        """The sum of the scaled log densities of the sites that have these roles.

        Returns
        -------
        () tensor
            In nats.
        """
        return sum((site.term() for site in self.of(*roles)), self.batch.data.mean.new_zeros(()))

    def log_prior(self) -> Tensor:
        """The part of the log joint that counts once, however the data are batched.

        Returns
        -------
        () tensor
            In nats.
        """
        return self.total("global", "constant")

    def natural(self) -> Natural | None:
        """The natural parameters of the likelihood's distributions, if they all have them.

        Returns
        -------
        tuple or None
            Tensors whose shapes do not depend on the batch.
        """
        parts = [natural_of(site.distribution) for site in self.of("enumerated", "data")]
        if any(part is None for part in parts):
            return None
        return tuple(tensor for part in parts for tensor in part or ())

    def statistics(self, slopes: list[Tensor]) -> Statistics:
        """Provisional: the statistics that are the likelihood's gradients in `natural`."""
        named: Values = {}
        remaining = iter(slopes)
        for site in self.of("enumerated", "data"):
            own = [next(remaining) for _ in natural_of(site.distribution) or ()]
            named |= name_statistics(site.distribution, own)
        return Statistics(slopes, named)


class PartialTrace(ModelTrace):
    """A trace on made-up data, which keeps the sites that came before any error."""

    error: Exception | None = None

    def _run(self, model: Program) -> None:
        try:
            super()._run(model)
        except Exception as error:  # a program may insist on its real data in any way it likes
            self.error = error
