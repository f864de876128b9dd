"""Pictures of results that you already have. They need matplotlib: install `jaxis[plot]`.

Each function draws on `ax`, or on a new figure, and returns the `Axes`. None runs a Monte Carlo price.
"""

from jaxis.plot._boundary import boundary
from jaxis.plot._estimates import convergence, variances
from jaxis.plot._paths import paths
from jaxis.plot._smile import smile
from jaxis.plot._tail import tail
from jaxis.plot._tilts import drift, intensity

__all__ = ["boundary", "convergence", "drift", "intensity", "paths", "smile", "tail", "variances"]
