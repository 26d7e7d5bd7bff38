"""A differentiable simulator for decisions that are costly to change, made from noisy forecasts.

The public names are listed in `__init__.pyi` and load on first use, so that importing the
package costs nothing and changes no global state.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
