"""The checks of the argument `regulariser` that precede any long computation."""

from __future__ import annotations

from dataclasses import replace

from ctvp.errors import InputError
from ctvp.scan.scan import Scan
from ctvp.tomography.custom_regulariser import CustomRegulariser
from ctvp.tomography.execution.runtime import Workers
from ctvp.tomography.settings import Settings


def attach_regulariser(settings: Settings, regulariser: object, scan: Scan) -> Settings:
    """Return `settings` with the user's `regulariser`, once it has accepted small volumes of the shape of `scan`'s."""
    if settings.calibrate == "none" and settings.method != "auto":
        raise InputError(f"With calibrate='none' and method={settings.method!r}, regulariser is unused. Omit method.")
    custom = CustomRegulariser.from_argument(regulariser, settings.bin, settings.positivity == "on")
    return replace(settings, regulariser=custom.compute_fingerprint(scan.shape[1]), custom_regulariser=custom)


def check_workers(custom: CustomRegulariser, scan: Scan, workers: Workers) -> None:
    """Raise an InputError unless one of the `workers` can run `custom`. Their first task may come much later."""
    try:
        list(workers.map(custom.compute_fingerprint, [scan.shape[1]]))
    except Exception as error:
        raise InputError(
            f"The workers cannot run the regulariser ({type(error).__name__}: {error}). It must be picklable, and they "
            "must be able to import its modules. Or pass a function of the shape that creates it, or omit scheduler."
        ) from error
