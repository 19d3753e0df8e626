"""Numbers as text, with the digits that their errors warrant."""

import numpy as np


def with_error(value: float, error: float, smallest: float = 1e-3) -> str:
    """A value and its error, both to the error's second digit; an exponent below `smallest`."""
    if not np.isfinite(value):
        return ""
    if not error > 1e-12 * abs(value):
        return f"{value:.6g}"
    size = max(abs(value), error)
    exponent = 0 if smallest <= size < 1e7 else int(np.floor(np.log10(size)))
    decimals = max(0, 1 + exponent - int(np.floor(np.log10(error))))
    text = f"{value / 10.0**exponent:z.{decimals}f} ± {error / 10.0**exponent:.{decimals}f}"
    return f"({text})e{exponent}" if exponent else text
