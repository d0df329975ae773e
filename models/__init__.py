"""The generative programs, a file for each model. Its guide has the same name in `guides`.

The names in ``__init__.pyi`` load on first use, because the parts that the programs are made of
import their default priors from `defaults` in this folder.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name[0].isupper()] + ["defaults"]
