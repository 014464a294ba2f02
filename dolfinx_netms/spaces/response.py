"""The response space, as users and problems see it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_norm, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Record, checked_record
from dolfinx_netms.equations.term import Term
from dolfinx_netms.equations.unknowns import Unknown, Unknowns
from dolfinx_netms.linalg.descriptor import explicit
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces import response_terms
from dolfinx_netms.spaces.response_inputs import (
    GivenPattern,
    InputSpan,
    levelled,
    rates_of,
    weights_of,
)
from dolfinx_netms.spaces.response_modes import KrylovVectors, modes_of

if TYPE_CHECKING:
    from scipy.signal import StateSpace

#: The tolerance holds for amplitudes that take a new value this often in a run.
STEPS = 50
#: A row whose influence on a record is below this share of the root mean square is held to that.
FAINT = 1e-3


class ResponseSpace:
    """A few global vectors that hold the response to some loads, and some records for any load.

    Make one with :func:`~dolfinx_netms.response_space`, and give it to a problem in the network's
    place. The problem must fix the same nodes, and have the same reaction, flow and couplings.

    Attributes:
        network: The network.
        time_scale: The length of the runs that it was built for; None for steady problems.
        tol: The tolerance that it was built to.
        num_loads: The number of loads that it was given.
        record_names: The names of the records that it gives for any load.
    """

    def __init__(
        self,
        equations: Equations,
        given: Sequence[GivenPattern],
        records: Mapping[str, Pattern],
        vectors: KrylovVectors,
        *,
        num_loads: int,
        time_scale: float | None,
        tol: float,
        continuum: fem.FunctionSpace | None = None,
    ) -> None:
        self.network: Network = equations.network
        self.time_scale = time_scale
        self.tol = tol
        self.num_loads = num_loads
        self.record_names = tuple(records)
        self.equations = equations
        self.continuum = continuum
        self.given = given
        self.record_weights = records
        self.vectors = vectors
        self.modes = modes_of(equations, vectors)
        rates = [each for pattern in given for each, _ in rates_of(equations, pattern)]
        self.load_span = InputSpan(equations, rates, vectors.pole)
        rates = [levelled(equations, each.dense(equations.size)) for each in records.values()]
        self.record_span = InputSpan(equations, rates, vectors.pole)
        # Values less a constant are driven by other loads, if any term takes from a constant.
        reacts = response_terms.named_blocks(equations.terms)["reaction"]
        self.takes_datum = bool(records) or (equations.is_one_graph and not reacts)
        # What problems on the space have worked out, for the next one.
        self.shared: list[Any] = []
        self._by_steadiness = {equations.steady: equations}

    def __repr__(self) -> str:
        runs = "steady" if self.time_scale is None else f"runs of {self.time_scale:g}"
        records = f"{len(self.record_names)} records, " if self.record_names else ""
        return (
            f"ResponseSpace({self.num_functions} functions for {self.network.num_nodes:,} nodes; "
            f"{self.num_loads} loads, {records}{runs}, tol={self.tol:g})"
        )

    @property
    def num_functions(self) -> int:
        """The number of vectors."""
        return self.modes.size

    def equations_for(
        self, listed: Sequence[Unknown], terms: Sequence[Term], fixed: Mask, steady: bool
    ) -> Equations:
        """The equations of a problem, whose terms must be like the space's own. Collective.

        :meta private:
        """
        own = self.equations
        unknowns = Unknowns(*listed)
        is_coupled = len(unknowns) > 1
        response_terms.require_linear(terms)
        response_terms.require_same_rows(own, unknowns, fixed)
        is_alike = not is_coupled and response_terms.have_same_arrays(own.terms, terms)
        if global_any(unknowns.comm, not is_alike):
            probe = response_terms.new_probe(unknowns)
            expected = response_terms.products(own.unknowns, own.terms, probe)
            response_terms.require_products(unknowns, terms, probe, expected, steady=steady)
        if is_coupled:
            # What passes through each coupling is for the problem's own terms to say.
            return Equations(unknowns, terms, fixed, steady=steady)
        if steady not in self._by_steadiness:
            other = Equations(own.unknowns, own.terms, own.fixed, steady=steady)
            self._by_steadiness[steady] = other
        return self._by_steadiness[steady]

    def missed_of(self, initial: Floats) -> float:
        """The share of an initial state that its vectors cannot hold. Collective.

        :meta private:
        """
        comm = self.network.comm
        modes = self.modes
        free = self.equations.free
        values = initial * free
        x = np.linalg.lstsq(modes.gram, modes.restrict(Pattern(slice(0, len(free)), values)))[0]
        rest = values - free * modes.prolong(x[:, None])[:, 0]
        return global_norm(comm, rest) / (global_norm(comm, values) or 1.0)

    @single_threaded
    def state_space(self, record: Record) -> "StateSpace":
        """The reduced model in continuous time, for ``scipy.signal``. Collective.

        Its inputs are the amplitudes of the space's loads, in their order. It starts from zero.

        Args:
            record: The outputs, in their order: named rates and averages.
        """
        from scipy.signal import StateSpace

        if self.time_scale is None:
            raise InputError("a state-space model needs a response space with a time_scale")
        if not checked_record(record):
            raise InputError("a state-space model needs at least one record as its output")
        if not self.num_loads:
            raise InputError("a state-space model needs a response space with loads as its inputs")
        equations = self.equations
        modes = self.modes
        weights = np.array([weights_of(equations, quantity) for quantity in record.values()])
        observed = np.array([modes.restrict(Pattern.of(each)) for each in weights])
        driven, held = np.zeros((2, self.num_functions, self.num_loads))
        direct = np.zeros((len(record), self.num_loads))
        for given in self.given:
            if given.kind == "initial":
                continue
            for rates, is_pulse in rates_of(equations, given):
                projected = modes.restrict(Pattern.of(rates))
                if is_pulse:
                    held[:, given.load] -= projected
                else:
                    driven[:, given.load] += projected
            if given.kind == "dirichlet":
                lift = modes.lifted(given.pattern)
                local = weights[:, lift.rows] @ lift.values
                direct[:, given.load] += global_sum(self.network.comm, local)
        pole = self.vectors.pole
        return StateSpace(
            *explicit(modes.mass, modes.stiffness, driven, held, observed, direct, pole)
        )
