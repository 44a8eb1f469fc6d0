"""Hazard differences across hospitals, without sharing patient rows.

The names in `__all__` are the public Python API. Everything else in this distribution is internal.
They are imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from disah.estimates import Estimates, Result, load_result
    from disah.fits import additive_hazards, fit
    from disah.prediction import calibration, predict
    from disah.refitting import refit
    from disah.rehearsal.runner import rehearse
    from disah.simulation import simulate
    from protocol.basics.errors import DisahError, InputError, RefusedError, VerificationError

__all__ = [
    "DisahError",
    "Estimates",
    "InputError",
    "RefusedError",
    "Result",
    "VerificationError",
    "additive_hazards",
    "calibration",
    "fit",
    "load_result",
    "predict",
    "refit",
    "rehearse",
    "simulate",
]

_MODULES = {
    "disah.estimates": ("Estimates", "Result", "load_result"),
    "disah.fits": ("additive_hazards", "fit"),
    "disah.prediction": ("calibration", "predict"),
    "disah.refitting": ("refit",),
    "disah.rehearsal.runner": ("rehearse",),
    "disah.simulation": ("simulate",),
    "protocol.basics.errors": ("DisahError", "InputError", "RefusedError", "VerificationError"),
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("disah")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'disah' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
