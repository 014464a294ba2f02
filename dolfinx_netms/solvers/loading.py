"""The data of one run, as a sum of terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.network.fields import depends_on_time, nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.solvers.boundary import Boundary, amplitude_at, pattern_of
from dolfinx_netms.solvers.conditions import DirichletBC, Modulated, Source

NodalAt = Callable[[float], Floats]


@dataclass(frozen=True)
class Term:
    """A source or a lift of Dirichlet values: ``amplitude(t) * pattern(t)``.

    Attributes:
        is_lift: Whether it holds Dirichlet values.
        pattern: Its nodal vector. Collective.
        varies: Whether the pattern changes in time, and so must be projected at every step.
        amplitude: Its factor. Collective.
    """

    is_lift: bool
    pattern: NodalAt
    varies: bool
    amplitude: Callable[[float], float]


class Loading:
    """Sources and Dirichlet values on this rank's nodes. All methods are collective."""

    def __init__(self, network: Network, bcs: Sequence[DirichletBC], source: Source) -> None:
        self.network, self.boundary = network, Boundary(network, bcs)
        self.terms: list[Term] = []
        for condition in self.boundary.conditions:
            self._add(True, condition.lift, condition.varies, condition.modulation)
        several = isinstance(source, list | tuple) and any(isinstance(s, Modulated) for s in source)
        for part in source if several else [source]:  # type: ignore[union-attr]
            field = pattern_of(part)  # type: ignore[arg-type]
            self._add(
                False,
                lambda time, field=field: nodal_values(network, field, "the source", time=time),  # type: ignore[misc]
                depends_on_time(field),
                part if isinstance(part, Modulated) else None,
            )

    def _add(self, is_lift: bool, at: NodalAt, varies: bool, modulation: Modulated | None) -> None:
        amplitude = partial(amplitude_at, self.network, modulation) if modulation else lambda _: 1.0
        if varies:
            self.terms.append(Term(is_lift, at, True, amplitude))
        elif global_any(self.network.comm, pattern := at(0.0)):
            self.terms.append(Term(is_lift, lambda _: pattern, False, amplitude))

    def _total(self, is_lift: bool, time: float) -> Floats:
        parts = [t.amplitude(time) * t.pattern(time) for t in self.terms if t.is_lift == is_lift]
        return sum(parts[1:], parts[0]) if parts else np.zeros(len(self.network.x))

    def lift(self, time: float) -> Floats:
        """The Dirichlet values, and zero at all other nodes."""
        return self._total(True, time)

    def source(self, time: float) -> Floats:
        """The source f."""
        return self._total(False, time)
