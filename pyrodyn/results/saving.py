"""Take a fit's model, posterior and preparation apart into arrays and JSON, and rebuild them."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyrodyn._errors import InputError, listing, one_of
from pyrodyn._torch import isolated, prefixed, under
from pyrodyn._tracing import Run
from pyrodyn.data.batch import Summary
from pyrodyn.distributions.conjugate import FAMILIES
from pyrodyn.guides.conjugate import ConjugateFactor
from pyrodyn.guides.draws import Draws
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.guides.point import NormalFactor, PointFactor
from pyrodyn.inference.structure import Structure
from pyrodyn.models import Model
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.results import config, file

_MOMENTS = ("mean", "covariance", "lag_covariance")


def _signature(fit: Any) -> list[float]:
    """Two numbers that change if a custom part does."""
    with isolated():
        run = Run(fit.model._summed_out, fit.model._blank(fit._summary), fit._posterior.centre())
        return [float(run.log_prior()), float(run.log_likelihood())]


def save(path: Path, fit: Any, exported: dict[str, xr.Dataset]) -> None:
    """Write the fit."""
    data, preparation, posterior = fit._summary, fit._preparation, fit._posterior
    tensors = prefixed("posterior/", posterior.state()) | {
        f"data/{n}": getattr(data, n) for n in _MOMENTS
    }
    tensors |= prefixed("networks/", fit.model._networks().state_dict())
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    for i, step in enumerate(preparation.steps):
        arrays |= prefixed(f"steps/{i}/", step._learnt)
    facts = fit._facts | {
        "model": config.encode(fit.model),
        "signature": _signature(fit),
        "families": posterior.families() if isinstance(posterior, MeanField) else None,
        "steps": [config.encode(step) for step in preparation.steps],
        "continuous": preparation.continuous,
        "data": [data.n_samples, data.n_recordings, data.from_scatter],
    }
    file.write(path, file.Contents(facts, arrays, exported | fit._own, fit._decoded))


def revive(fit: Any, path: Path, parts: dict[str, Any]) -> None:
    """Give a fit that has been read its model, posterior and preparation."""
    facts, arrays = fit._facts, fit._arrays
    for name in parts:
        one_of(
            "part", name, ["model", "observation", "dynamics", "priors", "prior_network", "encoder"]
        )
    needed = {n: what for n, what in config.custom_parts(facts["model"]).items() if n not in parts}
    if needed and "model" not in parts:
        raise InputError(
            f"{path} uses your own {listing(needed.values())}, and a saved fit holds no code. Pass "
            f"{listing(f'{name}=' for name in needed)} to pyrodyn.load. The arrays can be read "
            "without: xarray.open_dataset(path, group='parameters')."
        )
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    n_samples, n_recordings, from_scatter = facts["data"]
    mean, covariance, past = (tensors[f"data/{name}"] for name in _MOMENTS)
    fit._summary = Summary(n_samples, n_recordings, mean, covariance, past, from_scatter)
    try:
        steps = [
            config.decode(s)._knowing(**under(f"steps/{i}/", arrays))
            for i, s in enumerate(facts["steps"])
        ]
        fit._preparation = Preparation(
            tuple(steps), facts["channels"], facts["sampling_frequency"], facts["continuous"]
        )
        with isolated():
            model: Model = parts.get("model") or config.decode(facts["model"], parts)
            fit.model = model._bound(fit._summary)
            fit.model._networks().load_state_dict(under("networks/", tensors))
            fit.model._networks().eval()
            fit._posterior = _posterior(fit, facts["families"], under("posterior/", tensors))
        same = not parts or np.allclose(
            _signature(fit), facts["signature"], rtol=1e-4, equal_nan=True
        )
    except (LookupError, RuntimeError, TypeError, AttributeError) as error:
        cause = "the parts given are not those it was fitted with" if parts else "it is damaged"
        raise InputError(
            f"Cannot rebuild the model in {path}: {cause} ({error!r:.100})."
        ) from error
    if not same:
        raise InputError(
            f"The parts given are not those that {path} was fitted with: the model's density "
            "differs. Give them with the same settings."
        )


def _posterior(fit: Any, families: dict[str, str] | None, state: dict[str, Any]) -> Any:
    if families is None:
        return Draws(state)
    sites, factors = Structure.of(fit.model, fit._summary).sites, {}
    for name, family in families.items():
        if family in FAMILIES:
            factors[name] = ConjugateFactor(FAMILIES[family](**under(f"{name}/", state)))
        else:
            cls = {"PointFactor": PointFactor, "NormalFactor": NormalFactor}[family]
            factors[name] = cls(sites[name], sites[name]["value"])  # type: ignore[assignment]
    guide = MeanField(factors)
    guide.restore(state)
    return guide
