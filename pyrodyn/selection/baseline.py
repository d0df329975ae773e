"""The one-state fit against which a fit's states are judged."""

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import argument_names, changed, is_shipped, rebuilt
from pyrodyn.core import Model
from pyrodyn.models import HMM
from pyrodyn.results.fit import Fit, fitted_model_of
from pyrodyn.results.static import follows_from_moments, from_moments
from pyrodyn.selection.trials import quiet_fit
from pyrodyn.tracing.dry_run import default_sites, made_up_trace
from pyrodyn.tracing.trace import PartialTrace


def variant(model: Model, setting: dict[str, object]) -> Model:
    """The model made again with this setting."""
    names = argument_names(model)
    count = next((name for name in names if name in ("n_states", "n_modes")), names[0])
    changes = {count if name == "n_states" else name: value for name, value in setting.items()}
    other = rebuilt(model, changes)
    if other.n_states != setting["n_states"]:
        raise InputError(f"{type(model).__name__} must take its number of states as n_states.")
    return other


def without_unfitting_priors(model: Model, n_channels: int) -> Model:
    """A one-state model without the priors that are shaped for several states."""

    def trace(priors: dict[str, object]) -> PartialTrace | None:
        return made_up_trace(changed(model, priors=priors), n_channels)

    whole = trace(model.priors)
    if whole is None or whole.error is None or default_sites(model, n_channels) is None:
        return model
    kept = {n: p for n, p in model.priors.items() if not getattr(trace({n: p}), "error", None)}
    sites = getattr(trace(kept), "sites", kept)  # a dropped prior takes its hyperpriors with it
    return changed(model, priors={name: prior for name, prior in kept.items() if name in sites})


def baseline(fit: Fit) -> Fit | None:
    """One state with the fit's own observation model; None if that needs data that are gone."""
    fitted, model = fitted_model_of(fit), fit.model
    if follows_from_moments(model):
        return from_moments(fit)
    if fitted.training is None:
        return None
    if is_shipped(type(model)):  # with one state, the shipped dynamics make no difference
        one: Model = HMM(1, model.observation)
    else:
        one = variant(model, {"n_states": 1})
        one = without_unfitting_priors(one, fitted.example.data.n_channels)
    return quiet_fit(one, fitted.training, {"prepare": fitted.preparation})
