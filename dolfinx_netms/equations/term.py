"""The contract of a term: one summand of dS(y)/dt + F(y) = f."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.equations.blocks import DOUBLE, Block, GraphBlock, SparseBlock
from dolfinx_netms.equations.items import ItemSum
from dolfinx_netms.equations.unknowns import Values


@dataclass(frozen=True, eq=False)
class Tie:
    """Nodes that take their values from other rows, and add their balances to those rows'.

    Attributes:
        name: What sets their values, for an error.
        nodes: All of this rank's nodes that it concerns.
        followers: Those of them that are no unknowns.
        trace: The followers' values, from those of the rows that lead.
    """

    name: str
    nodes: Mask
    followers: Mask
    trace: SparseBlock


class Term:
    """A linear term, which is all blocks. It never changes. All methods are collective.

    Attributes:
        stiffness: The blocks of F.
        mass: Those of S.
        ties: What it asks of the space.
        is_coupling: Whether it has a :meth:`transfer`.
    """

    stiffness: Sequence[Block] = ()
    mass: Sequence[Block] = ()
    ties: Sequence[Tie] = ()
    is_coupling = False

    def __init__(self, stiffness: Sequence[Block] = (), mass: Sequence[Block] = ()) -> None:
        self.stiffness = stiffness
        self.mass = mass

    def is_like(self, other: "Term") -> bool:
        """Whether it differs from another in its nonlinear part at most, on this rank."""
        return other is self

    def transfer(self, values: Values, surplus: Values) -> Floats:
        """What each node passes out of its network, given what all terms leave over in each row."""
        raise NotImplementedError

    def flux_by_conductance(self, values: Values) -> Floats | float:
        """The derivative of what each of this rank's edges carries, by its own conductance."""
        return 0.0


class NonlinearTerm(Term, ABC):
    """A term with a nonlinear part besides any blocks. That may call the user's functions.

    Attributes:
        typical: Blocks like those of its Jacobian. They show what it joins and how strongly.
        stores: Whether it has a :meth:`storage`.
        carries: Whether it has a :meth:`secant`.
        varies: Whether it depends on time.
        is_uniform: Whether its law is known to be the same everywhere, so that no sample misses a
            place where it differs. It can then be :meth:`pinned`.
        mode: Which of its forms this is, if it switches between several.
        precision: The round-off of its results.
    """

    typical: Sequence[Block] = ()
    stores = False
    carries = False
    varies = False
    is_uniform = False
    mode: Hashable = None
    precision = DOUBLE

    @abstractmethod
    def residual(self, values: Values) -> Values:
        """Its share of F."""

    def storage(self, values: Values) -> Values:
        """Its share of S."""
        return {}

    @abstractmethod
    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        """The derivative of its F + shift × S."""

    def item_sums(self) -> Sequence[ItemSum] | None:
        """The sums that its nonlinear part is made of, or None if it cannot be sampled."""
        return None

    def secant(self, values: Values) -> GraphBlock | None:
        """A block whose edges carry what its own do at these values, if it has any."""
        return None

    def during(self, time: float, start: Values) -> "NonlinearTerm":
        """The term in a step that ends at a time, and is solved from some values."""
        return self

    def revised(self, values: Values | None, imbalance: Values | None) -> "NonlinearTerm":
        """Another of its forms, if a result contradicts this one or none could be found.

        If it has a mode, the imbalance is that of all else, at the rows that lead its ties.
        """
        return self

    def balanced_by(self, values: Values) -> Values:
        """What it takes from a solution's own balance, as opposed to feeding it from outside."""
        return self.residual(values)

    def pinned(self) -> Callable[[], AbstractContextManager[None]]:
        """Makes contexts in which it is as it is now. They leave the user's objects unchanged."""
        raise NotImplementedError

    def shown(self) -> Values:
        """The values that the user's own objects hold, for the unknowns that have any."""
        return {}

    def show(self, values: Values) -> None:
        """Let them hold others."""


class SummedTerm(NonlinearTerm, ItemSum, ABC):
    """A nonlinear term that is one sum over items, and stores nothing."""

    def item_sums(self) -> Sequence[ItemSum]:
        return [self]

    def total(self, values: Values) -> Values:
        return self.residual(values)

    def derivative(self, values: Values) -> Sequence[Block]:
        return self.jacobian(values, 0.0)


class FrozenTerm(NonlinearTerm):
    """A nonlinear term at the end of one step, free of the user's functions.

    Args:
        term: The term.
        values: The values then.
        before: Those at the start of the step, or None if nothing is stored over it.
        dt: Its length.
        in_full: Whether to keep what a steady state's sensitivities need, and to put nothing off.
    """

    def __init__(
        self, term: NonlinearTerm, values: Values, before: Values | None, dt: float, in_full: bool
    ) -> None:
        super().__init__(term.stiffness, term.mass)
        self.ties = term.ties
        self.is_coupling = term.is_coupling
        self.is_uniform = term.is_uniform
        self._rates: tuple[Values, Values] | Callable[[], tuple[Values, Values]]
        if term.is_uniform and not in_full:
            term.show(values)
            kept = {unknown: own.copy() for unknown, own in values.items()}
            self._rates = partial(_pinned_rates, term.pinned(), term, kept, before, dt)
        else:
            self._rates = _rates(term, values, before, dt)
        slopes = in_full and dt == float("inf")
        self._secant = term.secant(values)
        self._jacobian = term.jacobian(values, 0.0) if slopes else ()
        self._by_conductance = term.flux_by_conductance(values) if slopes else 0.0

    def _worked_out(self) -> tuple[Values, Values]:
        if callable(self._rates):
            self._rates = self._rates()
        return self._rates

    @property
    def gains(self) -> Values:
        """The part of its residual that is stored. Collective."""
        return self._worked_out()[1]

    def residual(self, values: Values) -> Values:
        return self._worked_out()[0]

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        return self._jacobian

    def secant(self, values: Values) -> GraphBlock | None:
        return self._secant

    def flux_by_conductance(self, values: Values) -> Floats | float:
        return self._by_conductance


def _rates(
    term: NonlinearTerm, values: Values, before: Values | None, dt: float
) -> tuple[Values, Values]:
    """What a term takes from each row over a step, and the part of that which it stores."""
    losses = dict(term.balanced_by(values))
    gains = {}
    if before is not None and term.stores:
        # In this order the user's objects are left with the newer values.
        old, new = term.storage(before), term.storage(values)
        for unknown, amounts in new.items():
            gains[unknown] = (amounts - old[unknown]) / dt
            losses[unknown] = losses.get(unknown, 0.0) + gains[unknown]
    return losses, gains


def _pinned_rates(
    pinned: Callable[[], AbstractContextManager[None]], *step: Any
) -> tuple[Values, Values]:
    with pinned():
        return _rates(*step)
