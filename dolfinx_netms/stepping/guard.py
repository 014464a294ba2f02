"""Watching a run whose nonlinear terms are sampled, or whose space is made of snapshots."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats, nan_as_zero
from dolfinx_netms.base.errors import warn
from dolfinx_netms.base.parallel import global_norm
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.term import FrozenTerm
from dolfinx_netms.spaces.snapshots.basis import SnapshotModes
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.indicator import Indicator
from dolfinx_netms.stepping.linearisation import NoConvergence
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.sampled import SampledLinearisation, SampledStep
from dolfinx_netms.stepping.step import Step
from dolfinx_netms.systems.system import State

#: A larger error than this is warned of, unless the space was built to be rougher.
WARNING_LEVEL = 1e-2
#: A sample is to blame if its error is this share of the whole, and that is near the level.
_BLAMED_SHARE = 0.5
_NEAR_THE_LEVEL = 0.25
#: A sample that is to blame learns from at most so many of the run's states.
_LESSONS = 8

#: A run's last values and their frozen equations, if they are at hand.
type End = tuple[Floats, Equations] | None


class Guard:
    """An observer that checks the sample against all items once, at the end. Collective.

    Args:
        loads: The number of loads.
        level: The error of a snapshot space to warn of.

    Attributes:
        indicators: After :meth:`judge`, each load's error on a snapshot space.
    """

    name = "indicator"

    def __init__(self, loads: int, level: float = WARNING_LEVEL) -> None:
        self._level = level
        self._indicators = [Indicator() for _ in range(loads)]
        self._last: dict[int, Advance] = {}
        self._lessons: list[list[State]] = [[] for _ in range(loads)]
        self._strides = [1] * loads
        self._sample_error = 0.0
        self.indicators: list[float | None] = [None] * loads

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        for column, load in enumerate(range(loads.start, loads.stop)):
            self._indicators[load].observe(advance, column)
            if advance.state.space is not None:
                self._last[load] = advance
                self._keep(load, step, advance)

    def _keep(self, load: int, step: int, advance: Advance) -> None:
        if step % self._strides[load] or advance.system.sample is None:
            return
        self._lessons[load].append(advance.state)
        if len(self._lessons[load]) > _LESSONS:
            del self._lessons[load][::2]
            self._strides[load] *= 2

    def observe_path(self, loads: slice, path: Path) -> None:
        """Such a run is linear, and on another kind of space."""

    def memory(self) -> dict[str, Floats]:
        """What a checkpoint must keep, so that an error before it still counts."""
        seen = enumerate(each.memory() for each in self._indicators)
        return {str(load): memory for load, memory in seen if len(memory)}

    def recall(self, memory: Mapping[str, Floats]) -> None:
        """Go on from that."""
        for load, each in memory.items():
            self._indicators[int(load)].recall(each)

    def judge(
        self,
        times: Floats,
        ends: Sequence[End] = (),
        *,
        has_records: bool,
    ) -> bool:
        """Work out the errors. Returns whether a sample was to blame, and has learnt from that.

        Args:
            times: The saved times.
            ends: That of each load.
            has_records: Whether every step counts.
        """
        is_blamed = False
        for load, advance in self._last.items():
            end = ends[load] if ends else None
            if isinstance(advance.state.space, SnapshotModes):
                is_spoilt = self._judge_snapshots(load, times, end, has_records)
            else:
                is_spoilt = self._judge_multiscale(load, end)
            if is_spoilt and (sample := advance.system.sample):
                is_blamed = True
                states = [advance.state, *self._lessons[load][:-1]]
                with advance.state.instant.equations.keeping_shown():
                    sample.learn(nan_as_zero(each.values()[:, 0]) for each in states)
        return is_blamed

    def _judge_snapshots(self, load: int, times: Floats, end: End, has_records: bool) -> bool:
        system, state, _ = advance = self._last[load]
        indicator = self._indicators[load]
        space = state.space
        assert isinstance(space, SnapshotModes)
        if system.sample is None:
            self.indicators[load] = indicator.value(space, times, None, each_step=has_records)
            return False
        step = _sampled_step(advance)
        watched = slice(space.num_solved, None)
        uniform, draws = system.sample.of_uniform(step.values(state.x[:, 0]))
        sampled = step.nonlinear_rates(state.x[:, 0], 1.0, 0.0) - uniform
        missed = space.witnessed(_nonlinear_rates(state, end, uniform=False)) - sampled[watched]
        noise = np.sqrt(np.mean(draws[:, watched] ** 2, axis=0))
        seen = indicator.value(space, times, missed, each_step=has_records)
        self.indicators[load] = total = float(np.hypot(seen, indicator.relative(noise)))
        error = indicator.relative(np.hypot(missed, noise))
        return not (total <= _NEAR_THE_LEVEL * self._level or error <= _BLAMED_SHARE * total)

    def _judge_multiscale(self, load: int, end: End) -> bool:
        system, state, _ = advance = self._last[load]
        if system.sample is None:
            return False
        step = _sampled_step(advance)
        exact = system.space.restrict(Pattern.of(_nonlinear_rates(state, end, uniform=True)))
        missed = exact - step.nonlinear_rates(state.x[:, 0], 1.0, 0.0)
        error = _effect(step, state, missed, self._indicators[load].duration(state))
        self._sample_error = max(self._sample_error, error)
        return not error <= WARNING_LEVEL

    def warn_if_exceeded(self) -> None:
        """After :meth:`judge`, say so if the result cannot be trusted."""
        worst = max((each for each in self.indicators if each is not None), default=0.0)
        if worst > self._level:
            size = f"about {100 * worst:.2g} %" if worst < 0.5 else "wholly"
            warn(
                f"this run may be {size} off: it has left what its snapshot space knows, by "
                "another law, inlet or range. Give tol to solve, which then makes a fine run and "
                "learns from it"
            )
        if self._sample_error > WARNING_LEVEL:
            warn(
                "evaluating the nonlinear terms at a sample may have put this run "
                f"{100 * self._sample_error:.1g} % off; give tol to solve, which takes them "
                "everywhere"
            )


def _sampled_step(advance: Advance) -> SampledStep:
    """The step that ends in a state, as far as its nonlinear terms need it."""
    system, state, _ = advance
    assert system.sample is not None
    step = Step(system, state.instant, state.time, np.inf, 0 * state.x, state.levels)
    return SampledStep.of(step, system.sample)


def _nonlinear_rates(state: State, end: End, *, uniform: bool) -> Floats:
    """The nonlinear part of F over all items, with or without the uniform terms."""
    y, equations = end or (nan_as_zero(state.values()[:, 0]), state.instant.equations)
    values = equations.unknowns.split(y[: equations.size])
    if end is None:
        equations.show(y)
    rates = np.zeros(equations.size)
    for term in equations.nonlinear:
        if uniform or not term.is_uniform:
            equations.unknowns.add(rates, term.residual(values))
            equations.unknowns.add(rates, term.gains if isinstance(term, FrozenTerm) else {}, -1.0)
    return rates


def _effect(step: SampledStep, state: State, missed: Floats, duration: float) -> float:
    """The relative change at the sample that some projected rates would make, if they lasted."""
    lasting = replace(step, dt=duration or np.inf)
    point = lasting.values(state.x[:, 0])
    try:
        jacobian = SampledLinearisation.kept(lasting) or SampledLinearisation.at(lasting, point)
        change = lasting.moved(jacobian.solver.solve(missed))
    except NoConvergence:
        return np.inf
    comm = state.instant.equations.unknowns.comm
    return max(
        global_norm(comm, change[places]) / (global_norm(comm, point[places]) or 1.0)
        for places in step.sample.quantities
    )
