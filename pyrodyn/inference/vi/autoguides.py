"""Make a guide for the global sites out of an autoguide class or a user's function."""

import copy
import functools
import inspect
from collections.abc import Callable

from pyro import poutine
from pyro.infer import autoguide
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.messenger import Messenger
from torch.distributions import constraints

from pyrodyn._utils.errors import InputError
from pyrodyn.core import Batch, Model
from pyrodyn.core.guide import GuideFunction
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.tracing.trace import Message, Values, role_of

_AUTOGUIDES = (autoguide.AutoGuide, autoguide.AutoMessenger)
_FIRST_SCALE = 0.02


class _GlobalSites(Messenger):
    """The model's global sites alone, in coordinates that suit their starting values."""

    def __init__(
        self, model: Model, probe: Batch, charts: dict[str, constraints.Constraint | None]
    ) -> None:
        super().__init__()
        self.model = model
        self.probe = probe
        self.charts = charts

    def _pyro_sample(self, message: Message) -> None:
        if role_of(message) == "global":
            message["fn"].chart = self.charts[message["name"]]

    def run(self, batch: Batch) -> None:
        """The check has shown that the priors are the same on the probe as on any batch."""
        with poutine.block(hide_fn=_is_not_global), self:  # type: ignore[arg-type]
            self.model(self.probe)


def _is_not_global(message: Message) -> bool:
    return message["type"] != "sample" or role_of(message) != "global"


def _is_autoguide_class(make: object) -> bool:
    cls = make.func if isinstance(make, functools.partial) else make
    return inspect.isclass(cls) and issubclass(cls, _AUTOGUIDES)


def _takes_model(make: object) -> bool:
    return inspect.isfunction(make) and list(inspect.signature(make).parameters)[:1] == ["model"]


def is_hand_written(guide: object) -> bool:
    """Whether ``guide=`` is a function that names the sites itself."""
    return callable(guide) and not _is_autoguide_class(guide) and not _takes_model(guide)


def custom_guide(
    make: Callable[..., object], model: Model, structure: Structure, start: Values, probe: Batch
) -> GuideFunction:
    """A guide function of the batch. Autoguides begin at `start`."""
    factors = structure.guide(True, start).unconstrained
    charts = {name: f.chart() for name, f in factors.items()}
    shared = _GlobalSites(model, probe, charts).run
    cls = make.func if isinstance(make, functools.partial) else make
    if isinstance(make, _AUTOGUIDES):
        raise InputError(
            f"Give the class, guide={type(make).__name__}, or a functools.partial of it."
        )
    if issubclass(cls if inspect.isclass(cls) else type(cls), MCMCKernel):
        raise InputError("To sample, give guide=pyrodyn.NUTS(), which sums the states out.")
    if _is_autoguide_class(make):
        options = {"init_loc_fn": autoguide.init_to_value(values=start), "init_scale": _FIRST_SCALE}
        accepted = inspect.signature(cls).parameters.keys() - getattr(make, "keywords", {}).keys()
        return make(shared, **{name: options[name] for name in options.keys() & accepted})  # type: ignore[return-value]
    return make(shared) if _takes_model(make) else copy.deepcopy(make)  # type: ignore[return-value]
