"""Let a program call ``pyro.module`` without Pyro's global store."""

import weakref

from pyro.poutine.messenger import Messenger
from torch import nn

from pyrodyn.tracing.trace import Message


class OwnParameters(Messenger):
    """Answers ``pyro.param`` for a module's parameters with those very parameters.

    The store would share them by name between all the models in a process, and save them by pickle.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._module = module
        self._identities: set[int] | None = None

    def _pyro_param(self, message: Message) -> None:
        if self._identities is None:
            self._identities = {id(parameter) for parameter in self._module.parameters()}
        parameter = message["args"][-1]
        if id(parameter) in self._identities:
            view = parameter.view(parameter.shape)
            view.unconstrained = weakref.ref(parameter)  # where SVI looks for what to train
            message["value"] = view
