"""Mission analysis in and around the lunar Gateway's Near Rectilinear Halo Orbit.

The names in `__init__.pyi` are the public API; everything in the subpackages may change. Each is
imported when it is first used, which keeps the command quick to start.
"""

import lazy_loader

from perilune.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
