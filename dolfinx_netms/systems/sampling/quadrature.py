"""The projection of one sum, from its results at a sample.

The sample's weights give it without bias, but to a few per cent only. So the sum is also projected
exactly at some states. Results are fitted by those of these states, the fit gets the exact
projections, and only what it leaves over is left to the weights.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.base.patterns import Pattern, PatternCache
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.items import ItemLaw, ItemSum
from dolfinx_netms.equations.unknowns import Unknowns
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.spaces.space import Entries, SampledSpace
from dolfinx_netms.systems.sampling.choice import choose, reading_matrix, testing_matrix
from dolfinx_netms.systems.sampling.exact import Tangent
from dolfinx_netms.systems.sampling.stencils import Stencils

#: A law is taken in if the fit leaves this share of its results at a state, and then to this one.
_UNKNOWN = 5e-2
_KNOWN = 5e-4
_MOST_STATES = 150
#: A misfit of more than this many standard deviations comes from items that the sample lacks.
_UNLIKELY = 8.0
_FEW_STATES = 5
_REMEMBERED_LIFTS = 32


class Quadrature:
    """It serves every sum with the same key. Making one, and all methods, are collective.

    Args:
        given: The sum.
        unknowns: All unknowns.
        space: Their space.
        states: Values like those to come.
        size: About how many items to take.

    Attributes:
        items: This rank's items of the sample.
        shape: The numbers of arguments and of those items.
        tangent: One, unless the states span the space and so make it needless.
        slopes: Its slopes at the sample.
        jacobians: Those that runs have kept with it, by their shifts.
    """

    def __init__(
        self,
        given: ItemSum,
        unknowns: Unknowns,
        space: SampledSpace,
        states: Sequence[Floats],
        size: int,
    ) -> None:
        self._comm = unknowns.comm
        self._states = states
        middle = len(states) // 2
        self.tangent = (
            None if space.is_dense else Tangent.of(given, unknowns, space, states[middle])
        )
        choice = choose(given, unknowns, space, _spaced(states), size)
        self.items = choice.items
        self._weights = choice.weights
        self._spreads = choice.spreads
        self._scales = space.whole(choice.scales)
        self._reading, arguments = reading_matrix(given, unknowns, self.items)
        testing, results = testing_matrix(given, unknowns, self.items)
        self.shape = (arguments, len(self.items))
        reads, tests = space.seen_through([self._reading, testing])
        self._stencils = Stencils(reads, tests, (results, *self.shape))
        self._at_states = [self.read(y) for y in states]
        #: Orthonormal results, times the spreads; and what the weights miss of each.
        self._fits = np.zeros((0, results * len(self.items)))
        self._misses = np.zeros((0, space.size))
        self._dense_tests = tests if space.is_dense else None
        self._corrected: Stencils | None = None
        self._lifts = PatternCache[tuple[Floats, Floats | None]](self._comm, _REMEMBERED_LIFTS)
        self._calibration: Floats | None = None
        self.jacobians: dict[float, tuple[Entries, Solver]] = {}
        if self.tangent:
            self.slopes = given.law(self.items).slopes(self.read(self.tangent.state))
        if choice.gram:
            weights = (choice.weights * choice.strengths)[None, None]
            sampled = Stencils(tests, tests, weights.shape).jacobian(weights, dense=True)
            self._calibration = choice.gram.calibration(global_sum(self._comm, sampled))

    def of_tangent(self, arguments: Floats) -> Floats:
        """The tangent's results."""
        return np.einsum("rai,ai->ri", self.slopes, arguments)

    def read(self, y: Floats) -> Floats:
        """The arguments for some values."""
        return product(self._reading, y).reshape(self.shape)

    def arguments(self, x: Floats) -> Floats:
        """What the whole of some unknowns adds to them."""
        return self._stencils.arguments(x)

    def of_lift(
        self, pattern: Pattern, space: SampledSpace, size: int
    ) -> tuple[Floats, Floats | None]:
        """What some fixed values add to them, and to the tangent's projection."""

        def work() -> tuple[Floats, Floats | None]:
            lift = space.lifted(pattern).dense(size)
            if self.tangent is None:
                return self.read(lift), None
            rates = Pattern.of(self.tangent.operator @ lift)
            return self.read(lift), space.whole(space.restrict(rates))

        return self._lifts.get(pattern, work)

    def rates(self, results: Floats) -> Floats:
        """This rank's share of the projected sum. It does not communicate."""
        if self._corrected is not None:
            return self._corrected.rates(results)
        fitted = self._fits @ (self._spreads * results).ravel()
        rates = self._stencils.rates(self._weights * results)
        calibrated = rates if self._calibration is None else self._calibration @ rates
        return calibrated + fitted @ self._misses

    def jacobian(self, slopes: Floats, *, dense: bool) -> Entries:
        """Likewise its derivative. With sparse functions it lacks the fit's, which is small."""
        if self._corrected is not None:
            return self._corrected.jacobian(slopes, dense=dense)
        jacobian = self._stencils.jacobian(self._weights * slopes, dense=dense)
        return jacobian if self._calibration is None else self._calibration @ jacobian

    def unfitted(self, results: Sequence[Floats]) -> Floats:
        """What the fit leaves of each of some results, times the spreads, as rows."""
        rest = np.reshape(self._spreads * np.array(results), (len(results), self._fits.shape[1]))
        for _ in range(2):
            rest = rest - global_sum(self._comm, rest @ self._fits.T) @ self._fits
        return rest

    def draws_of_error(self, results: Floats, signs: Sequence[Floats]) -> list[Floats]:
        """This rank's share of errors like that of ``rates``, given random signs for the items."""
        rest = self.unfitted([results]).reshape(results.shape)
        rest *= np.sqrt(self._weights * (self._weights - 1))
        rest /= np.where(self._spreads > 0, self._spreads, np.inf)
        return [self._stencils.rates(each * rest) for each in signs]

    def take_in(
        self, given: ItemSum, unknowns: Unknowns, space: SampledSpace, *, wholly: bool
    ) -> bool:
        """Get to know a law at the states, if it is unlike those before; or ``wholly``.

        Returns whether the sample can stand for it.
        """
        law = given.law(self.items)
        if len(self._fits) and not wholly and self._knows(law):
            return True
        results, sizes = self._results(law, self._at_states)
        untried = sizes > 0
        learn = partial(self.learn, given, law, unknowns, space)
        while untried.any():
            shares = self._norms(self.unfitted(results)) / np.where(untried, sizes, np.inf)
            if shares.max() <= _KNOWN:
                return True
            untried[worst := int(shares.argmax())] = False
            if not learn(self._states[worst]):
                return False
        return True

    def _knows(self, law: ItemLaw) -> bool:
        results, sizes = self._results(law, _spaced(self._at_states))
        return bool(np.all(self._norms(self.unfitted(results)) <= _UNKNOWN * sizes))

    def _results(self, law: ItemLaw, arguments: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        results = [law(each) for each in arguments]
        # A state may lie outside a new law's domain.
        is_defined = global_sum(self._comm, [~np.isfinite(each).all() * 1 for each in results]) == 0
        results = [np.where(ok, each, 0.0) for ok, each in zip(is_defined, results, strict=True)]
        return results, self._norms([self._spreads * each for each in results])

    def _norms(self, results: Sequence[Floats] | Floats) -> Floats:
        return np.sqrt(global_sum(self._comm, [np.vdot(each, each) for each in results]))

    def learn(
        self, given: ItemSum, law: ItemLaw, unknowns: Unknowns, space: SampledSpace, y: Floats
    ) -> bool:
        """Become exact for a law at some values. Returns whether the sample can."""
        total = np.zeros(len(y))
        unknowns.add(total, given.total(unknowns.split(y)))
        exact = space.whole(space.restrict(Pattern.of(total)))
        results = law(self.read(y))
        missed = exact - global_sum(self._comm, self.rates(results))
        (rest,) = self.unfitted([results])
        size = global_norm(self._comm, rest)
        solved = slice(space.num_reduced if space.is_dense else None)
        misfit = np.linalg.norm((missed / self._scales)[solved])
        if not misfit <= _UNLIKELY * size + 1e-9 * np.linalg.norm(exact / self._scales):
            return False
        if size <= 1e-8 * global_norm(self._comm, self._spreads * results):
            return True
        if len(self._fits) == _MOST_STATES:
            return False
        self._fits = np.vstack([self._fits, rest / size])
        self._misses = np.vstack([self._misses, missed / size])
        self._correct()
        return True

    def _correct(self) -> None:
        """With dense functions, one matrix can hold the weights and the fit."""
        if self._dense_tests is None:
            return
        results = len(self._dense_tests) // max(len(self.items), 1)
        tests = np.tile(self._weights, results)[:, None] * self._dense_tests
        tests += (self._fits * np.tile(self._spreads, results)).T @ self._misses
        self._corrected = self._stencils.with_tests(tests)


def _spaced(states: Sequence[Floats]) -> list[Floats]:
    return [states[k] for k in np.unique(np.linspace(0, len(states) - 1, _FEW_STATES).astype(int))]
