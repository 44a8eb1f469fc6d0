"""The two simulation scenarios of the DiSAH paper.

The paper calls t^2, t^3, ... baseline hazards, but its tables arise only if they are cumulative.
"""

from collections.abc import Callable

import numpy as np

from hazards.arrays import Flags, Floats

TERMS = ("x1", "x2", "x3")
TRUTH = np.array([1.0, 0.5, 0.5])

_CUMULATIVE: tuple[Callable[[Floats], Floats], ...] = (
    lambda t: t * t,
    lambda t: t * t * t,
    lambda t: (t * t) ** 2,
    lambda t: np.log1p(t) + t * t * t,
    lambda t: np.log1p(t) + (t * t) ** 2,
)


def draw(
    generator: np.random.Generator, scenario: int, site: int, patients: int
) -> tuple[Floats, Flags, Floats]:
    """Times, events and covariates for one site, counted from 0.

    In scenario 1 every site has the first baseline; in scenario 2 they take the five in turn.
    """
    baseline = _CUMULATIVE[0 if scenario == 1 else site % len(_CUMULATIVE)]
    x = generator.random((patients, 3))
    x[:, 2] = x[:, 2] < 0.5
    excess, target = x @ TRUTH, generator.exponential(size=patients)
    time = generator.uniform(0.02, 1.28, patients)
    event = baseline(time) + excess * time >= target
    excess, target = excess[event], target[event]
    low, width = np.zeros(len(target)), time[event]
    for _ in range(40):
        width /= 2
        middle = low + width
        low = np.where(baseline(middle) + excess * middle < target, middle, low)
    time[event] = low + width
    return time, event, x
