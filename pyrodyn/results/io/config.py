"""Models and steps as JSON. Reading it builds only pyrodyn's parts and stock distributions."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch

from pyrodyn import dynamics, models, observations, prepare, priors
from pyrodyn._utils.parts import Part, settings_of
from pyrodyn.distributions.conjugate import FAMILIES
from pyrodyn.distributions.stock import unwrap

_PARTS = {
    name: cls
    for module in (models, observations, priors, dynamics, prepare)
    for name in module.__all__
    if inspect.isclass(cls := getattr(module, name)) and issubclass(cls, Part)
}


def _distribution(name: str, own: bool) -> Any:
    stock = getattr(dist, name, None) or getattr(torch.distributions, name, None)
    cls = FAMILIES.get(name) if own else stock
    is_distribution = inspect.isclass(cls) and issubclass(cls, torch.distributions.Distribution)
    return cls if is_distribution else None


def _encode_distribution(item: Any) -> dict[str, Any] | None:
    name = type(item).__name__
    own = type(item) is FAMILIES.get(name)
    stock = (getattr(dist, name, None), getattr(torch.distributions, name, None))
    if not own and type(item) not in stock:
        return None
    arguments = inspect.signature(_distribution(name, own).__init__).parameters
    names = [n for n, a in arguments.items() if a.default is a.empty and n != "self"]
    names += [n for n, a in arguments.items() if a.default is None and n in vars(item)][:1]
    names += [n for n, a in arguments.items() if a.default not in (None, a.empty)]
    values = {n: getattr(item, n, None) for n in names}
    if not all(isinstance(v, torch.Tensor | int | float) for v in values.values()):
        return None
    return {"distribution": name, "own": own, "settings": {n: encode(v) for n, v in values.items()}}


def encode(item: Any) -> Any:
    """JSON for `item`. What only the user's code can rebuild is marked "custom"."""
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, np.generic):
        return item.item()
    if isinstance(item, torch.Tensor):
        return {"tensor": item.tolist()}
    if isinstance(item, np.ndarray):
        return {"array": item.tolist()}
    if isinstance(item, list | tuple):
        return {"items": [encode(part) for part in item]}
    if isinstance(item, Mapping):
        return {"mapping": {key: encode(part) for key, part in item.items()}}
    if type(item) is _PARTS.get(type(item).__name__):
        settings = {name: encode(value) for name, value in settings_of(item).items()}
        return {"part": type(item).__name__, "settings": settings}
    if isinstance(item, torch.distributions.Distribution) and (
        found := _encode_distribution(unwrap(item))
    ):
        return found
    return {"custom": getattr(item, "__name__", type(item).__name__)}


def custom_parts(config: Any, name: str = "model") -> dict[str, str]:
    """The argument under which `load` needs each custom part, and what that part was."""
    if not isinstance(config, dict):
        return {}
    if "custom" in config:
        return {name: config["custom"]}
    found: dict[str, str] = {}
    for key, part in (config.get("settings") or config.get("mapping") or {}).items():
        found |= custom_parts(part, key if name == "model" else name)
    return found


def decode(config: Any, given: Mapping[str, Any] | None = None) -> Any:
    """The inverse of `encode`. `given` replaces arguments of the outermost part."""
    if not isinstance(config, dict):
        return config
    if "tensor" in config:
        return torch.tensor(config["tensor"], dtype=torch.float64)
    if "array" in config:
        return np.array(config["array"])
    if "items" in config:
        return tuple(decode(part) for part in config["items"])
    if "mapping" in config:
        kept = {key: part for key, part in config["mapping"].items() if key not in (given or {})}
        return {key: decode(part) for key, part in kept.items()} | dict(given or {})
    settings = {}
    for key, part in config["settings"].items():
        mine = (given or {}).get(key)
        settings[key] = decode(part, mine) if mine is None or isinstance(mine, Mapping) else mine
    if "part" in config:
        return _PARTS[config["part"]](**settings)
    return _distribution(config["distribution"], config["own"])(**settings)
