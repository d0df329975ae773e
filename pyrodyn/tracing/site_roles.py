"""What tracing a program on its training data has shown. It is saved with a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Names = tuple[str, ...]
UNCONSTRAINED = "_unconstrained"  # ends the name of a site that stands in for a `moving` one
ONE_HOT = "_one_hot"  # ends the name of a site that stands in for a sequence of integer states


@dataclass(frozen=True)
class SiteRoles:
    """The defaults describe the shipped models.

    Attributes
    ----------
    global_sites
        The global and derived sites; None before any tracing. With no data to observe, these tell
        a parameter from a sample.
    latent_sequences
        Latent sequences, which the guide draws.
    constant_sites
        Observed sites that do not read the batch. They count once, like a prior.
    auxiliary_sites
        Observed sites that read the batch but hold something other than its samples.
    batch_level_sites
        In a model with a latent sequence, observed sites that are not a sum over the samples.
    dependent_support
        Global sites whose support depends on other sites.
    jacobian
        Whether the stand-ins for those carry the change of variables. Point estimates do without.
    derived_from_data
        Derived sites that read the batch.
    needs_recording
        Sites that would take an unknown recording, -1, for the last training recording.
    priors_read_batch
    grouping
        What the program may be given at once: any sequences, one recording, or all the data.
    per_sequence
        Whether it observes something once a sequence, so that segments must not be cut.
    joined_by
        Along which axis the observed values join into the samples; None if they do not.
    observes
        "samples", or else a digest of what is observed. Only like scores can be compared.
    bounded
        Whether some observation has a support that data could lie outside.
    pointwise
        Whether each sample depends on a latent sequence through its own row alone.
    caveat
        Why the ELBO is no bound on the evidence.
    plate_depth
        The tensor dimensions that plates use. Enumeration takes those to their left.
    dims
        Names for the axes of sites.
    """

    global_sites: Names | None = None
    latent_sequences: Names = ()
    constant_sites: Names = ()
    auxiliary_sites: Names = ()
    batch_level_sites: Names = ()
    dependent_support: Names = ()
    jacobian: bool = True
    derived_from_data: Names = ()
    needs_recording: Names = ()
    priors_read_batch: bool = False
    grouping: Literal["any", "recording", "all"] = "any"
    per_sequence: bool = False
    joined_by: Literal["time", "channel"] | None = "time"
    observes: str = "samples"
    bounded: bool = False
    pointwise: bool = True
    caveat: str | None = None
    plate_depth: int = 1
    dims: Mapping[str, Names] = field(default_factory=dict)

    @classmethod
    def from_json(cls, fields: Mapping[str, object]) -> "SiteRoles":
        """The inverse of `dataclasses.asdict`, after a journey through JSON."""
        return cls(**{name: _tuples(value) for name, value in fields.items()})  # type: ignore[arg-type]


def _tuples(value: object) -> object:
    if isinstance(value, dict):
        return {key: _tuples(part) for key, part in value.items()}
    return tuple(value) if isinstance(value, list) else value
