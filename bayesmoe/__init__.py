"""Bayesian mixture-of-experts models for insurance claims."""

import lazy_loader

from bayesmoe.numerics import caches

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

caches.redirect_unwritable_caches()
