"""Fault detection for linear time-varying systems, in differentiable JAX."""

import lazy_loader

# `__init__.pyi` lists the public names. Each is loaded on first use, with only what it needs.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# `from jgir import *` should not load Matplotlib.
__all__ = [name for name in __all__ if name != "plot"]  # pyright: ignore[reportUnsupportedDunderAll]
