"""What models, observation models, dynamics and priors share: printable, savable settings."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

from pyrodyn._utils.validation import known_options, one_of

AnyPart = TypeVar("AnyPart")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Part:
    """An object described by its constructor's arguments, which it keeps under the same names.

    Attributes
    ----------
    covariates : tuple of str
        Labels and events that it reads as covariates, which then need not be named to `read`.
    caveat : str or None
        Why it makes the ELBO no bound on the evidence.
    dims : dict
        ``{site: names of its axes}``, where the guess from their sizes will not do.
    personal : dict
        ``{site: "recording" or a label}``, for sites whose first axis runs over its levels and whose
        prior serves a new level too. New people then get values of their own.
    """

    covariates: tuple[str, ...] = ()
    caveat: str | None = None
    dims: Mapping[str, tuple[str, ...]] = {}
    personal: Mapping[str, str] = {}

    def coords(self, data: Any) -> Mapping[str, Sequence[object]]:
        """Labels along the axes of its sites.

        Parameters
        ----------
        data : core.Summary
            The prepared training data.

        Returns
        -------
        dict
            ``{an axis's name: its labels}``.
        """
        return {}

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            constructor = known_options(cls.__init__) if is_shipped(cls) else cls.__init__
            cls.__init__ = _recording_arguments(constructor)  # type: ignore[method-assign]

    def __repr__(self) -> str:
        settings = (f"{name}={' '.join(repr(v).split())}" for name, v in settings_of(self).items())
        return f"{type(self).__name__}({', '.join(settings)})"


def is_shipped(cls: type) -> bool:
    """Whether a class is pyrodyn's own."""
    return cls.__module__.startswith("pyrodyn.")


def _constructor_names(cls: type, positional: bool = False) -> list[str]:
    """The constructor's arguments. Those passed on by ``*args`` or ``**kwargs`` are the parent's."""
    names: list[str] = []
    skipped = (*_VARIADIC, inspect.Parameter.KEYWORD_ONLY) if positional else _VARIADIC
    for base in cls.__mro__[:-1]:
        if "__init__" in vars(base):
            _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
            names += [p.name for p in parameters if p.kind not in skipped]
            if not any(p.kind in _VARIADIC for p in parameters):
                break
    return list(dict.fromkeys(names))


def _recording_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    """Keep the outermost constructor's arguments, and the attributes that it left."""

    @functools.wraps(constructor)
    def construct(self: Part, *args: object, **options: object) -> None:
        constructor(self, *args, **options)
        attributes = {name: _snapshot(value) for name, value in vars(self).items()}
        attributes.pop("_constructed", None)
        if type(self).__init__ is construct:
            vars(self)["_constructed"] = (args, options, attributes)

    return construct


def _snapshot(value: object) -> object:
    return dict(value) if isinstance(value, dict) else value


def _unchanged(now: object, before: object) -> bool:
    if isinstance(now, dict) and isinstance(before, dict):
        return now.keys() == before.keys() and all(_unchanged(now[k], before[k]) for k in now)
    # Numbers and text are new objects after they are pickled for a cluster's worker.
    return now is before or (isinstance(now, int | float | str) and repr(now) == repr(before))


def settings_of(part: object) -> dict[str, object]:
    """The attributes that are named as the constructor's arguments."""
    return {name: vars(part)[name] for name in _constructor_names(type(part)) if name in vars(part)}


def parts_of(part: object) -> list[Part]:
    """The part, and those among its settings, at any depth."""
    inner = [value for value in settings_of(part).values() if isinstance(value, Part)]
    return [cast(Part, part), *(each for value in inner for each in parts_of(value))]


def covariates_of(part: object) -> list[str]:
    """The covariates that the part and its own parts name."""
    declared = [each.covariates for each in parts_of(part)]
    # A user's part may have an attribute of this name for something else.
    named = [names for names in declared if isinstance(names, list | tuple)]
    return list(dict.fromkeys(name for names in named for name in names if isinstance(name, str)))


def argument_names(part: object) -> list[str]:
    """What the part's constructor can be given."""
    return _constructor_names(type(part))


def changed(part: AnyPart, **attributes: object) -> AnyPart:
    """A shallow copy with other attributes. The constructor is not run."""
    other = copy.copy(part)
    vars(other).update(attributes)
    return other


def rebuilt(part: AnyPart, changes: Mapping[str, object]) -> AnyPart:
    """The part made again with other values for some of its constructor's arguments.

    Attributes that were set on it afterwards are kept.
    """
    names = argument_names(part)
    args, options, attributes = vars(part).get("_constructed", ((), settings_of(part), vars(part)))
    arguments = dict(zip(_constructor_names(type(part), positional=True), args)) | options
    for name in changes:
        one_of(f"setting of {type(part).__name__}", name, [*names, *arguments])
    edited = {
        name: value
        for name, value in vars(part).items()
        if name != "_constructed" and not _unchanged(value, attributes.get(name, part))
    }
    arguments |= {name: value for name, value in edited.items() if name in names}
    other = type(part)(**(arguments | dict(changes)))
    vars(other).update({name: value for name, value in edited.items() if name not in names})
    return other


def declared_personal(model: object) -> dict[str, str]:
    """The sites that a model's parts name as personal, with the label that says who is who."""
    declared = [part.personal for part in parts_of(model) if isinstance(part.personal, dict)]
    return {name: by for own in declared for name, by in own.items()}
