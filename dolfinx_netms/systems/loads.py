"""Sources and Dirichlet values as sums of patterns, each times an amplitude."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any, reject_anywhere
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.network.fields import (
    Field,
    depends_on_time,
    is_zero,
    nodal_pattern,
    nonnegative_values,
)
from dolfinx_netms.network.graph import Network
from dolfinx_netms.systems.boundary import Boundary, Condition, amplitudes_at, pattern_of
from dolfinx_netms.systems.conditions import Modulated, Source


class ScaledPattern(NamedTuple):
    """A pattern of sources, or of Dirichlet values if ``is_lift``, times an amplitude."""

    amplitude: float
    pattern: Pattern
    is_lift: bool


#: One load at one time.
Patterns = Sequence[ScaledPattern]
Amplitudes = Callable[[Sequence[float]], Floats]


def total(terms: Iterable[ScaledPattern], size: int, *, lifts: bool) -> Floats:
    """The sum of the Dirichlet values among some terms, or of the sources."""
    values = np.zeros(size)
    for amplitude, pattern, is_lift in terms:
        if is_lift == lifts:
            values[pattern.rows] += amplitude * pattern.values
    return values


@dataclass(frozen=True)
class PatternInTime:
    """How to get a term at any time. Both functions are collective.

    Attributes:
        pattern: The pattern, or a function of time if it changes.
        is_lift: Whether it holds Dirichlet values.
        amplitude: Gives it at some times, unless it is always 1.
    """

    pattern: Pattern | Callable[[float], Pattern]
    is_lift: bool
    amplitude: Amplitudes | None = None

    def at(self, time: float) -> ScaledPattern:
        """The term at a time."""
        pattern = self.pattern if isinstance(self.pattern, Pattern) else self.pattern(time)
        return ScaledPattern(
            float(self.amplitude([time])[0]) if self.amplitude else 1.0, pattern, self.is_lift
        )


@dataclass(frozen=True)
class Loads:
    """One load over time: Dirichlet conditions and sources. All methods are collective."""

    boundary: Boundary
    parts: list[PatternInTime] = field(default_factory=list)

    @property
    def is_separable(self) -> bool:
        """Whether only amplitudes change in time."""
        return all(isinstance(part.pattern, Pattern) for part in self.parts)

    @property
    def is_constant(self) -> bool:
        """Whether nothing changes in time."""
        return self.is_separable and not any(part.amplitude for part in self.parts)

    def at(self, time: float) -> Patterns:
        """The terms at a time."""
        self.boundary.require_agreement(time)
        return [part.at(time) for part in self.parts]

    def amplitudes(self, times: Sequence[float]) -> Floats:
        """A table of times by terms."""
        if self.boundary.is_overlapping:
            for time in times:
                self.boundary.require_agreement(time)
        table = np.ones((len(times), len(self.parts)))
        for column, part in zip(table.T, self.parts, strict=True):
            if part.amplitude:
                column[:] = part.amplitude(times)
        return table

    def add(self, part: PatternInTime) -> None:
        """Take in a part, unless it is zero."""
        if not isinstance(part.pattern, Pattern) or global_any(
            self.boundary.network.comm, part.pattern.values
        ):
            self.parts.append(part)


def read_loads(boundary: Boundary, source: Source, datum: float = 0.0) -> Loads:
    """The loads for the values less a constant datum. Collective."""
    network = boundary.network
    loads = Loads(boundary)
    for condition in boundary.conditions:
        modulation = condition.modulation
        lift = partial(_lift, condition, 0.0 if modulation else datum)
        loads.add(
            PatternInTime(
                lift if condition.varies else lift(0.0), True, _amplitude(network, modulation)
            )
        )
        if modulation and datum:
            rows = condition.nodes[condition.first]
            loads.add(PatternInTime(Pattern(rows, np.full(len(rows), -datum)), True))
    several = isinstance(source, list | tuple) and any(isinstance(s, Modulated) for s in source)
    given: Any = source if several else [source]
    for part in given:
        rates = pattern_of(part)
        if is_zero(network, rates):
            continue
        pattern = partial(_source, network, rates)
        amplitude = _amplitude(network, part if isinstance(part, Modulated) else None)
        loads.add(
            PatternInTime(pattern if depends_on_time(rates) else pattern(0.0), False, amplitude)
        )
    return loads


def read_reaction(network: Network, reaction: Field) -> Floats | None:
    """The coefficients at this rank's nodes, or None if all are zero. Collective."""
    if is_zero(network, reaction):
        return None
    values = nonnegative_values(network, reaction, "the reaction")
    return values if global_any(network.comm, values) else None


def common_fixed(network: Network, boundaries: Mapping[int, Boundary]) -> Mask:
    """The nodes that some numbered loads fix, which must be the same for all. Collective."""
    (first, boundary), *others = boundaries.items()
    ids = network.node_ids
    for number, other in others:
        describe = partial(_differ, first, number, ids)
        reject_anywhere(network.comm, other.fixed != boundary.fixed, ids, "nodes", describe)
    return boundary.fixed


def _differ(one: int, other: int, ids: Indices, node: int) -> str:
    return f"loads {one} and {other} must fix the same nodes, but differ at node {ids[node]}"


def _lift(condition: Condition, datum: float, time: float) -> Pattern:
    ruling = condition.first
    return Pattern(condition.nodes[ruling], condition.pattern(time)[ruling] - datum)


def _source(network: Network, rates: Field, time: float) -> Pattern:
    return nodal_pattern(network, rates, "the source", time=time)


def _amplitude(network: Network, value: Modulated | None) -> Amplitudes | None:
    return partial(amplitudes_at, network, value) if value else None
