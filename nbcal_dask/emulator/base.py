"""What the emulators of scalars and of curves have in common."""

from typing import Any

REPLICATES = 8
"""Other versions of an emulator that fit the runs as well. Their scatter gives its error."""


class CannotEmulateError(Exception):
    """Why no emulator can stand for the simulator, as a clause to follow "since"."""


def fewest_runs(inputs: int) -> int:
    """Enough for a trend, a curvature and a length for each input, and some to check them on."""
    return 16 + 3 * inputs


def too_few_runs(runs: str, inputs: int) -> CannotEmulateError:
    return CannotEmulateError(
        f"{runs} are too few to fit and check one; it takes at least {fewest_runs(inputs)}"
    )


def too_inaccurate(name: str, error: float) -> CannotEmulateError:
    return CannotEmulateError(
        f"the best surrogate of {name} misses unseen runs by {error:.0%} of their spread: the simulator is "
        "discontinuous or noisy, or the runs are too few"
    )


def description(family: str, error: float, logged: bool = False) -> dict[str, Any]:
    """Of one output's surrogate, as in a summary's `emulator.outputs`."""
    return {"family": family, "transform": "log" if logged else None, "held_out_error": error}
