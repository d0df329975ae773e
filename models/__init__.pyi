from . import defaults as defaults
from . import dynemo as dynemo
from . import dyneste as dyneste
from . import hmm as hmm
from . import mdynemo as mdynemo
from . import wishart_mixture as wishart_mixture
from .dynemo import DyNeMo as DyNeMo
from .dyneste import DyNeSte as DyNeSte
from .hmm import HMM as HMM
from .hmm import Model as Model
from .hmm import TextbookHMM as TextbookHMM
from .mdynemo import MDyNeMo as MDyNeMo
from .wishart_mixture import WishartMixture as WishartMixture

__all__: list[str]
