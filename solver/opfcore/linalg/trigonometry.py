"""A cosine and sine that vectorize. The C library's take as long as all the rest of a mismatch."""

from math import factorial, tau

import numpy as np

from opfcore.jit import inlined

# Taylor's coefficients, the highest first. Within a quarter turn of zero they leave under 1e-16.
_COSINE, _SINE = np.array([[(-1) ** k / factorial(2 * k + odd) for k in range(10, -1, -1)] for odd in (0, 1)])


@inlined
def cos_sin(angle: float) -> tuple[float, float]:
    half = (angle - tau * np.rint(angle / tau)) / 2
    square, cosine, sine = half * half, 0.0, 0.0
    for k in range(len(_SINE)):
        cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
    sine *= half
    return 1 - 2 * sine * sine, 2 * sine * cosine
