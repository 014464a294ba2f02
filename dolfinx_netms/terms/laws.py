"""The user's nonlinear functions, and their derivatives."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any, global_range
from dolfinx_netms.network.data import real_array
from dolfinx_netms.terms.data import Data, LawData

#: Half the cube root of round-off: the relative step at which a central difference's errors agree.
_STEP = 3e-6
#: A value near zero is stepped as if it were this share of the largest.
_LEAST_SCALE = 1e-4
#: Values that are all alike are stepped as if they spread over this share of their size.
_LEAST_SPREAD = 1e-6


@dataclass(frozen=True, eq=False)
class NonlinearReaction:
    """A loss at each node that depends on its value. Give it as a problem's ``reaction``.

    Args:
        rate: A function of the values at this rank's nodes, which returns the rate that each loses.
        derivative: Its derivative, likewise. By default it is found by differences.
        data: More arguments of both, by name: numbers, arrays over the nodes, or names in
            ``network.node_data``. A reduced space can then evaluate the law at a sample of nodes,
            which it cannot do if the function has whole arrays of its own.

    Example:
        >>> node = netms.Network([0.0], [], conductance=1, capacity=1)
        >>> square = netms.NonlinearReaction(lambda u: u + u**2)
        >>> netms.SteadyProblem(node, source=6.0, reaction=square).solve().u.round(9)
        array([2.])
    """

    rate: Callable[..., npt.ArrayLike]
    derivative: Callable[..., npt.ArrayLike] | None = None
    _: KW_ONLY
    data: Data = None


@dataclass(frozen=True, eq=False)
class NonlinearConductance:
    """A factor on each edge's conductance. Give it as a problem's ``conductance``.

    Args:
        factor: A function of the values at the first and at the second ends of this rank's edges.
            What it returns must not be negative.
        derivative: A function of the same, which returns the derivatives by both. By default they
            are found by differences.
        data: As in :class:`NonlinearReaction`, but over the edges.
    """

    factor: Callable[..., npt.ArrayLike]
    derivative: Callable[..., Sequence[npt.ArrayLike]] | None = None
    _: KW_ONLY
    data: Data = None


@dataclass(frozen=True)
class Law:
    """A function that acts entry by entry on one or two arrays. All methods are collective."""

    comm: MPI.Comm
    name: str
    function: Callable[..., Any]
    derivative: Callable[..., Any] | None
    data: LawData | None = None

    @classmethod
    def of(
        cls, function: Callable[..., Any], derivative: Callable[..., Any] | None, data: LawData
    ) -> "Law":
        """The user's law, checked."""
        law = cls(data.network.comm, data.name, function, derivative)
        if data.given is None:
            return law
        data.check()
        for each in filter(None, (function, derivative)):
            _require_arguments(each, data)
        return replace(law, data=data)

    def __post_init__(self) -> None:
        if not callable(self.function) or not (
            self.derivative is None or callable(self.derivative)
        ):
            raise InputError(f"{self.name} and its derivative must be functions")

    def at(self, items: Indices) -> "Law":
        """The same at some of this rank's items, with its data as they are now."""
        with collective_errors(self.comm):
            data = self._data(items)
        derivative = self.derivative and partial(self.derivative, **data)
        return Law(self.comm, self.name, partial(self.function, **data), derivative)

    def _data(self, items: Indices | slice = slice(None)) -> dict[str, Any]:
        return self.data.at(items) if self.data else {}

    def __call__(self, *arguments: Floats) -> Floats:
        # Newton's method may try values outside the function's domain, and then steps back.
        with collective_errors(self.comm), np.errstate(all="ignore"):
            result = self.function(*(each.copy() for each in arguments), **self._data())
            return _shaped(self.name, result, arguments[0])

    def slopes(self, *arguments: Floats) -> list[Floats]:
        """The derivative by each argument."""
        if self.derivative is None:
            return [self._difference(arguments, k) for k in range(len(arguments))]
        name = f"the derivative of {self.name}"
        with collective_errors(self.comm), np.errstate(all="ignore"):
            given = self.derivative(*(each.copy() for each in arguments), **self._data())
            if len(arguments) == 1:
                given = [given]
            elif not isinstance(given, tuple | list) or len(given) != len(arguments):
                raise InputError(f"{name} must return a pair: one for each argument")
            return [_shaped(name, each, arguments[0]) for each in given]

    def _difference(self, arguments: Sequence[Floats], which: int) -> Floats:
        values = arguments[which]
        step = self._step(values)

        def at(sign: int) -> Floats:
            return self(*arguments[:which], values + sign * step, *arguments[which + 1 :])

        below, above = at(-1), at(1)
        with np.errstate(all="ignore"):
            slope = (above - below) / ((values + step) - (values - step))
            if not global_any(self.comm, ~np.isfinite(slope)):
                return slope
            # At the end of the function's domain, one side must do.
            here = at(0)
            one_sided = np.where(np.isfinite(above), above - here, here - below) / step
            return np.where(np.isfinite(slope), slope, one_sided)

    def _step(self, values: Floats) -> Floats:
        """A law may bend within the values' spread, however far from zero they lie."""
        lowest, highest = global_range(self.comm, values)
        largest = max(abs(lowest), abs(highest)) or 1.0
        spread = max(highest - lowest, _LEAST_SPREAD * largest) if lowest * highest > 0 else largest
        narrowing = min(spread / largest, 1.0) ** (2 / 3)
        return _STEP * narrowing * (np.abs(values) + _LEAST_SCALE * largest)


def _require_arguments(function: Callable[..., Any], data: LawData) -> None:
    try:
        inspect.signature(function).bind_partial(**(data.given or {}))
    except TypeError as error:
        raise InputError(
            f"{data.name} and its derivative must take each of its data by name: {error}"
        ) from None
    except ValueError:
        # A compiled function may not tell.
        return


def _shaped(name: str, result: object, like: Floats) -> Floats:
    values = real_array(f"the result of {name}", result)
    if values.shape not in ((), like.shape):
        raise InputError(f"{name} must return one number or shape {like.shape}, not {values.shape}")
    return values if values.ndim else np.broadcast_to(values, like.shape)
