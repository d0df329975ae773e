"""What the usual names of sites mean. This table is the only place where a name has a meaning.

A user's program gets the same treatment as a shipped one by using the same names. The engine asks
`convention` about a site, and never compares its name with one that it knows.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Convention:
    """What may be assumed about a site because of its name.

    Attributes
    ----------
    dims
        The usual names of its axes. They are used if they suit its shape.
    any_order
        Whether it has an axis of states for each step of a chain's memory.
    inverse
        The name of the site that would hold its inverse.
    replaceable
        Whether ``priors=`` may give a prior for that inverse in place of this site's own.
    averages_inverse
        Whether its draws are summarised by the inverse of their mean inverse.
    metric
        The site that holds the precision matrices in which steps of this one are best measured.
    rotates
        Whether it is identified only up to a rotation of its last axis.
    lists_moves
        Whether each state's row holds entries for the moves to each other state, in their order.
    describes_states
        Whether it can make one state's samples differ from another's.
    places_people
        Whether it is each person's point in a space in which alike people are near each other.
    holds_states
        Whether it is the states, when two enumerated sites could each be.
    """

    dims: tuple[str, ...] = ()
    any_order: bool = False
    inverse: str | None = None
    replaceable: bool = False
    averages_inverse: bool = False
    metric: str | None = None
    rotates: bool = False
    describes_states: bool = True
    holds_states: bool = False
    lists_moves: bool = False
    places_people: bool = False


CONVENTIONS = {
    "states": Convention(holds_states=True),
    "initial": Convention(("state",), describes_states=False),
    "transition": Convention(any_order=True, describes_states=False),
    "weights": Convention(("state",), describes_states=False),
    "logit_weights": Convention(lists_moves=True),
    "eta": Convention(describes_states=False),
    "df": Convention(describes_states=False),
    "mean": Convention(("state", "channel"), metric="precision"),
    "precision": Convention(inverse="covariance", replaceable=True),
    "covariance": Convention(inverse="precision", averages_inverse=True),
    "loadings": Convention(("state", "channel", "factor"), rotates=True),
    "coefficients": Convention(("state", "channel", "lagged_channel")),
    "embedding": Convention(describes_states=False, places_people=True),
    "recording_precision": Convention(("recording", "state", "channel", "channel_2")),
}
_NONE = Convention()


def convention(name: str) -> Convention:
    """What a site's name says about it. An unknown name says nothing."""
    return CONVENTIONS.get(name, _NONE)


def replacement(name: str) -> str | None:
    """The name under which ``priors=`` may give a prior for this site's inverse."""
    return convention(name).inverse if convention(name).replaceable else None
