"""The saved format: one netCDF file of arrays and JSON. docs/saved-format.md describes it."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.files import replacing
from pyrodyn._utils.version import __version__
from pyrodyn.data import spans
from pyrodyn.data.timeline import Timeline
from pyrodyn.results.decoded import Decoded

FORMAT = 4
_OWN_GROUPS = ("pyrodyn", "time_courses")
_DECODED = ("time_course", "path", "second_time_course")
_COLUMNS = {"time_course": "state", "second_time_course": "second_state"}
_PART_ROWS = 250_000
_RENAMED_ROLES = {
    "shared": "global_sites",
    "local": "latent_sequences",
    "constant": "constant_sites",
    "side": "auxiliary_sites",
    "lumped": "batch_level_sites",
    "moving": "dependent_support",
    "from_data": "derived_from_data",
    "axes": "dims",
}


@dataclass
class SavedFit:
    """Everything in a saved fit."""

    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]
    groups: dict[str, xr.Dataset]
    decoded: Decoded


def write(path: Path, contents: SavedFit) -> None:
    """Write under a temporary name and rename, so that an earlier file survives any failure."""
    decoded = contents.decoded
    facts = contents.facts | {"arrays": list(contents.arrays)}
    facts["timelines"] = [timeline.to_json() for timeline in decoded.timelines]
    text = json.dumps(
        facts, default=lambda item: item.item() if isinstance(item, np.generic) else str(item)
    )
    own = {"json": ("byte", np.frombuffer(text.encode(), np.uint8))}
    for i, array in enumerate(contents.arrays.values()):
        own[f"array_{i}"] = ([f"array_{i}_dim_{d}" for d in range(array.ndim)], array)  # type: ignore
    root = xr.Dataset(attrs={"pyrodyn_format": FORMAT, "pyrodyn_version": __version__})
    groups = contents.groups | {"pyrodyn": xr.Dataset(own)}
    checked = {
        f"/{group}": {n: {"fletcher32": True} for n, v in dataset.items() if v.ndim and v.size}
        for group, dataset in groups.items()
    }
    with replacing(path) as draft:
        plain = {name: dataset.drop_encoding() for name, dataset in groups.items()}
        tree = xr.DataTree.from_dict({"/": root} | plain)
        tree.to_netcdf(draft, engine="netcdf4", encoding=checked)
        with netCDF4.Dataset(draft, "a") as file:
            _write_time_courses(file.createGroup("time_courses"), decoded)


def _write_time_courses(group: Any, decoded: Decoded) -> None:
    if not decoded.parts:  # an imported fit
        return
    own = {name: i for i, name in enumerate(_DECODED[: len(decoded.parts[0])])}
    group.createDimension("row", decoded.rows[-1])
    examples = {name: decoded.array(0, i) for name, i in own.items()}
    examples |= {"recording_index": np.zeros(0, np.int32), "time": np.zeros(0)}
    for name, example in examples.items():
        dims = ("row", _COLUMNS[name]) if name in _COLUMNS else ("row",)
        if name in _COLUMNS:
            group.createDimension(_COLUMNS[name], example.shape[1])
        chunks = (min(decoded.rows[-1], 16_384), *example.shape[1:])
        variable = group.createVariable(
            name, example.dtype, dims, chunksizes=chunks, fletcher32=True, fill_value=False
        )
        variable.set_var_chunk_cache(size=2**21)
    for members in spans.grouped(np.diff(decoded.rows), _PART_ROWS):
        rows = slice(*decoded.rows[[members[0], members[-1] + 1]])
        timelines = [decoded.timelines[i] for i in members]
        for name, which in own.items():
            group[name][rows] = np.concatenate([decoded.array(i, which) for i in members])
        group["recording_index"][rows] = np.repeat(members, np.diff(decoded.rows)[members])
        times = [t.origins() / (t.sampling_frequency or 1) for t in timelines]
        group["time"][rows] = np.concatenate(times)


def read(path: Path) -> SavedFit:
    """Read a whole file, or say what is wrong with it."""
    if not path.is_file():
        raise InputError(f"No file matches {path}. Give the .nc file that fit.save wrote.")
    try:
        with netCDF4.Dataset(path) as file:
            version = getattr(file, "pyrodyn_format", None)
            written_by = getattr(file, "pyrodyn_version", None)
            if version is None:
                raise InputError(
                    f"{path} is a netCDF file but not a pyrodyn fit. Give one that fit.save wrote."
                )
            if int(version) > FORMAT:
                raise InputError(
                    f"{path} has format {version}, from pyrodyn {written_by}; this release "
                    f"reads up to format {FORMAT}. Upgrade pyrodyn."
                )
            file.set_auto_mask(False)
            own = file["pyrodyn"]
            facts = json.loads(own["json"][:].tobytes())
            arrays = {
                name: np.array(own[f"array_{i}"][...]) for i, name in enumerate(facts.pop("arrays"))
            }
            timelines = [Timeline.from_json(fields) for fields in facts.pop("timelines")]
            decoded = Decoded(timelines, _read_time_courses(file["time_courses"], timelines))
            names = [name for name in file.groups if name not in _OWN_GROUPS]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            groups = {name: xr.load_dataset(path, group=name, engine="netcdf4") for name in names}
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a pyrodyn fit ({error}). Copy or save it again."
        ) from error
    return SavedFit(_migrated(facts, int(version)), arrays, groups, decoded)


def _migrated(facts: dict[str, Any], version: int) -> dict[str, Any]:
    """The facts of an earlier format, as the present one would have written them."""
    if version < 3:
        facts |= {"covariates": [], "keeps_incomplete": False}
        diverging = facts.pop("diverging")
        facts["sample_stats"] = None if diverging is None else {"diverging": diverging}
        if "temperatures" in facts["model"].get("settings", ()):  # DyNeSte had no other guide
            facts["model"]["settings"]["smoother"] = False
    if version < 4 and "anatomy" in facts:
        roles = facts.pop("anatomy")
        facts["site_roles"] = {_RENAMED_ROLES.get(name, name): role for name, role in roles.items()}
    if facts["model"].get("part") == "MDyNeMo":  # without this setting, it described components
        facts["model"]["settings"].setdefault("channel_space", False)
    return facts


def _read_time_courses(group: Any, timelines: list[Timeline]) -> Iterator[tuple[np.ndarray, ...]]:
    if not timelines:
        return
    sizes = np.array([timeline.sizes.sum() for timeline in timelines])
    edges = spans.bounds(sizes)
    for members in spans.grouped(sizes, _PART_ROWS):
        rows = slice(edges[members[0]], edges[members[-1] + 1])
        yield tuple(group[name][rows] for name in _DECODED if name in group.variables)
