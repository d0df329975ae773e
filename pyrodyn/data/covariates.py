"""Covariates as a model sees them: a value for each row of a batch, and how they are coded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from pyrodyn._utils.errors import InputError, listing

if TYPE_CHECKING:
    from torch import Tensor

UNSEEN = -1  # the code of a level that the training data did not have


def level_name(level: object) -> str:
    """A covariate's value as text, in which 1 and 1.0 are alike."""
    return level if isinstance(level, str) else f"{level:.15g}"


@dataclass(frozen=True)
class Covariate:
    """One covariate's levels and scale, as learnt from the training data.

    Attributes
    ----------
    name : str
    levels : tuple
        Its distinct values, sorted. This is empty for a numeric covariate with very many values.
    mean, scale : float
        For numbers: their mean and standard deviation.
    is_event : bool
        Whether it marks an event. If so, it is zero in a recording that has only other events.
    """

    name: str
    levels: tuple[str, ...] | tuple[float, ...] = ()
    mean: float = 0.0
    scale: float = 1.0
    is_event: bool = False

    @property
    def is_text(self) -> bool:
        """Whether its values are categories."""
        return bool(self.levels) and isinstance(self.levels[0], str)

    @property
    def labels(self) -> list[str]:
        """The levels as text."""
        return [level_name(level) for level in self.levels]

    @property
    def columns(self) -> list[str]:
        """Its columns in a design matrix. Text has one for each level but the first."""
        if not self.is_text:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


def find(coding: Sequence[Covariate], name: str) -> int:
    """The position of a covariate in a coding."""
    names = [covariate.name for covariate in coding]
    if name not in names:
        has = f"only {listing(names)}" if names else "none"
        raise InputError(
            f"The model asks for the covariate {name!r}, and the training data have {has}. "
            "Give it with read(covariates=...)."
        )
    return names.index(name)


@dataclass(frozen=True)
class Covariates(Mapping[str, "Tensor"]):
    """The covariates of a batch's rows, by name.

    Each is a (time,) tensor: a numeric covariate in its own units, or the level codes of text.

    Attributes
    ----------
    missing : (time, channel) Boolean array, or None
        Which data entries were missing and filled in, if the observation model keeps such samples.
    """

    coding: tuple[Covariate, ...] = ()
    table: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 2)))  # value and code
    faults: Mapping[str, str] = field(default_factory=dict)  # error messages, by covariate
    missing: np.ndarray | None = None
    device: str = "cpu"
    offers_optional: bool = True
    used: set[str] = field(default_factory=set)  # the names read so far; copies share this set

    @classmethod
    def typical(
        cls, coding: tuple[Covariate, ...], n_rows: int, device: str = "cpu"
    ) -> "Covariates":
        """Placeholder rows: numbers at their means, and categories at an unseen level."""
        row = [(UNSEEN if own.is_text else own.mean, UNSEEN) for own in coding]
        table = np.tile(np.reshape(row, (-1, 2)), (n_rows, 1, 1)).astype(float)
        return cls(coding, table, device=device, offers_optional=False)

    @classmethod
    def joined(cls, parts: Sequence["Covariates"]) -> "Covariates":
        """Concatenate the rows of several `Covariates`."""
        missing = None
        if masks := [part.missing for part in parts if part.missing is not None]:
            none = [np.zeros((len(part.table), masks[0].shape[1]), bool) for part in parts]
            missing = np.vstack(
                [n if p.missing is None else p.missing for p, n in zip(parts, none)]
            )
        faults = {name: why for part in reversed(parts) for name, why in part.faults.items()}
        table = np.concatenate([part.table for part in parts])
        return replace(parts[0], table=table, faults=faults, missing=missing)

    def rows(self, index: slice | np.ndarray) -> "Covariates":
        """The covariates of the rows that `index` selects."""
        if not len(self.table):
            return self
        missing = None if self.missing is None else self.missing[index]
        return replace(self, table=self.table[index], missing=missing)

    def without_optional(self) -> "Covariates":
        """A copy whose `optional` returns None, so that a score depends on the samples alone."""
        return replace(self, offers_optional=False)

    def __iter__(self) -> Iterator[str]:
        return (covariate.name for covariate in self.coding)

    def __len__(self) -> int:
        return len(self.coding)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def _column(self, name: str, part: int) -> "Tensor":
        import torch  # imported here, since reading and analysis must not need torch

        index = find(self.coding, name)
        if name in self.faults:
            raise InputError(self.faults[name])
        self.used.add(name)
        return torch.tensor(self.table[:, index, part], device=self.device)

    def __getitem__(self, name: str) -> "Tensor":
        is_text = self.coding[find(self.coding, name)].is_text
        return self.codes(name) if is_text else self._column(name, 0)

    def codes(self, name: str) -> "Tensor":
        """(time,) positions among the covariate's levels; -1 for one that was not trained on."""
        return self._column(name, 1).long()

    def optional(self, name: str) -> np.ndarray | None:
        """(time,) whole numbers or codes, with -1 for missing values; None while data are scored."""
        index = find(self.coding, name)
        own, (values, codes) = self.coding[index], self.table[:, index].T
        if not own.is_text:
            # Take the level at the row's centre, and not the average that downsampling gives.
            levels = np.append(own.levels, np.nan)
            values = np.where(codes == UNSEEN, values, levels[codes.astype(int)])
        return np.nan_to_num(values, nan=-1) if self.offers_optional else None

    def design(self, names: Sequence[str], centred: bool = True) -> "Tensor":
        """A (time, column) matrix: standardised numbers, and indicators of all levels but the first."""
        import torch

        columns = []
        for name in names:
            own, values = self.coding[find(self.coding, name)], self[name]
            if own.is_text and len(own.levels) < 2:
                raise InputError(
                    f"The covariate {name!r} is {own.levels[0]!r} throughout the training data, so it "
                    "can have no effect. Leave it out, or train on more of its levels."
                )
            if own.is_text:
                columns += [(values == code).double() for code in range(1, len(own.levels))]
            else:
                columns.append((values - own.mean * centred) / own.scale)
        return torch.stack(columns, 1)
