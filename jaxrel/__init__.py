"""Structural reliability in JAX.

The public names are those in ``__init__.pyi``; each loads on first use. Every other module and
name is private and may change.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
