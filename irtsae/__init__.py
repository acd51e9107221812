"""Small-area estimates of ability from item responses.

The public names are those of `__init__.pyi`. They load on first use, so that the frequentist tools
start without PyMC.
"""

import lazy_loader

from irtsae import caches
from irtsae.version import VERSION

__version__ = VERSION
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
caches.provide_compile_folder()
