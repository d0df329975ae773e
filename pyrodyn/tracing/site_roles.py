"""What tracing a program on its training data has shown. It is saved with a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Names = tuple[str, ...]
UNCONSTRAINED = "_unconstrained"  # suffix of the site that replaces one in `dependent_support`
ONE_HOT = "_one_hot"  # suffix of the site that replaces a sequence of integer states


@dataclass(frozen=True)
class SiteRoles:
    """The role of each site of a program, and how the program may be batched and scored.

    The defaults describe the shipped models.

    Attributes
    ----------
    global_sites
        The global and derived sites; None before any tracing. When a batch has no observations,
        this list distinguishes the parameters from the data sites.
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
        Whether the unconstrained sites that replace the `dependent_support` sites include the log
        Jacobian of their transform. Point estimates leave it out.
    derived_from_data
        Derived sites that read the batch.
    needs_recording
        Sites that index by ``batch.recording`` and have no rule for a new recording. They would
        mistake its index, -1, for the last training recording.
    priors_read_batch
        Whether the prior of some global site depends on the batch, beyond the summary in
        ``batch.data``. Such a prior can only be evaluated on the training data.
    grouping
        What one batch may hold: any sequences, one whole recording, or all the data.
    per_sequence
        Whether some site has one observation per sequence. Minibatches then hold whole segments.
    joined_by
        The axis along which the observed sites' values concatenate to give the samples; None if
        they do not give the samples.
    observes
        "samples", or else a digest of the observed values. Two models' scores can be compared only
        if this field is equal.
    bounded
        Whether some observed site has a restricted support, which data could lie outside.
    pointwise
        Whether each sample depends on the latent sequence only through the row at its own time.
    caveat
        The reason why the ELBO is not a lower bound on the evidence; None if it is one.
    plate_depth
        The number of tensor dimensions that plates use. Enumeration uses those to their left.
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

    @property
    def decodes_strangers(self) -> bool:
        """Whether the states of a recording that was not trained on can be found."""
        return set(self.needs_recording) <= set(self.auxiliary_sites)

    @classmethod
    def from_json(cls, fields: Mapping[str, object]) -> "SiteRoles":
        """Rebuild the roles from `dataclasses.asdict` saved as JSON, which turns tuples into lists."""
        return cls(**{name: _tuples(value) for name, value in fields.items()})  # type: ignore[arg-type]


def _tuples(value: object) -> object:
    if isinstance(value, dict):
        return {key: _tuples(part) for key, part in value.items()}
    return tuple(value) if isinstance(value, list) else value
