"""CIFTI parcel time series."""

from pathlib import Path

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.extras import optional
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording


def read_cifti(path: Path, options: Options) -> list[Recording]:
    """A .ptseries.nii file, with its parcels' names and its time step."""
    image = optional("nibabel", f"Reading {path}").load(path)
    axes = [image.header.get_axis(i) for i in range(2)] if hasattr(image.header, "get_axis") else []
    kinds = [type(axis).__name__ for axis in axes]
    if sorted(kinds) != ["ParcelsAxis", "SeriesAxis"]:
        raise InputError(
            f"{path} is not a parcel time series (.ptseries.nii). Parcellate it first, with "
            "wb_command -cifti-parcellate or a nilearn masker."
        )
    time = kinds.index("SeriesAxis")
    series, parcels, values = axes[time], axes[1 - time], image.get_fdata()
    rate = 1 / series.step if series.unit.upper() == "SECOND" else None
    values = values.T if time else values
    return [Recording(values, channels=list(parcels.name), sampling_frequency=rate, name=str(path))]
