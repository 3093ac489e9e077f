"""Differentiable FTN-WAFT links and trainable receivers.

The names in ``__all__`` are the public API; submodules are private. They load on first use, so the
command line can answer ``--help`` without importing torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
