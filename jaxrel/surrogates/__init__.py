"""Kriging and polynomial chaos."""

import lazy_loader

# jaxrel.kriging and jaxrel.pck are looked up as attributes of this package.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["kriging", "pck"])
