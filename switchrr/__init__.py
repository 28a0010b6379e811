"""The switch relative risk θ: the risk ratio when treatment lowers risk, else the survival ratio.

The public names are those in ``__all__`` here, in `switchrr.datasets` and in
`switchrr.mechanisms`. Every other module is internal.

Examples
--------
>>> srr.effect(risk1=0.01, risk0=0.02)
-0.5
"""

import lazy_loader

__version__ = "0.4.0"

# Names load on first use, so that a command that needs no statsmodels does not wait for it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
