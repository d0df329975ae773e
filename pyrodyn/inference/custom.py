"""Make a guide for the global sites out of an autoguide class or a user's function."""

import copy
import functools
import inspect
from typing import Any

from pyro import poutine
from pyro.infer import autoguide
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.poutine.messenger import Messenger

from pyrodyn._errors import InputError
from pyrodyn._tracing import Values, kind
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.inference.structure import Structure
from pyrodyn.models import Model


class _GlobalSites(Messenger):
    """The model's global sites alone, in coordinates that suit their starting values."""

    def __init__(self, model: Model, data: Summary, charts: dict[str, Any]) -> None:
        super().__init__()
        self.model, self.blank, self.charts = model, model._blank(data), charts

    def _pyro_sample(self, site: Any) -> None:
        if kind(site) == "global":
            site["fn"].chart = self.charts[site["name"]]

    def run(self, batch: Batch) -> None:
        """The global sites do not depend on the batch, so a blank one serves."""
        with poutine.block(hide_fn=lambda s: s["type"] != "sample" or kind(s) != "global"), self:
            self.model(self.blank)


def custom_guide(
    make: Any, model: Model, structure: Structure, start: Values, data: Summary
) -> Any:
    """A guide function of the batch. Autoguides begin at `start`."""
    charts = {name: factor.chart() for name, factor in structure.guide(True, start).factors.items()}
    shared = _GlobalSites(model, data, charts).run
    cls = make.func if isinstance(make, functools.partial) else make
    if isinstance(make, autoguide.AutoGuide | autoguide.AutoMessenger):
        raise InputError(
            f"Give the class, guide={type(make).__name__}, or a functools.partial of it."
        )
    if issubclass(cls if inspect.isclass(cls) else type(cls), MCMCKernel):
        raise InputError("To sample, give guide=pyrodyn.NUTS(), which sums the states out.")
    if inspect.isclass(cls) and issubclass(cls, autoguide.AutoGuide | autoguide.AutoMessenger):
        options = {"init_loc_fn": autoguide.init_to_value(values=start), "init_scale": 0.02}
        accepted = inspect.signature(cls).parameters.keys() - getattr(make, "keywords", {}).keys()
        return make(shared, **{name: value for name, value in options.items() if name in accepted})
    if inspect.isfunction(make) and list(inspect.signature(make).parameters)[:1] == ["model"]:
        return make(shared)
    return copy.deepcopy(make)
