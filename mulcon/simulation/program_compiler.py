"""Compilation of a sampled design into a `ControllerProgram`.

The program has the transfer matrix that the verdict and margins use, in a form that suits 32-bit floats:

- Filters are cascades of first- and second-order sections in the delta operator, whose coefficients stay
  distinct however fast the sampling is. Dead times are delay lines.
- A block whose entries share modes, as an unstructured controller's do, has one minimal realisation.
- A PID element is split into separate P, I and D terms.
- Every integrator is moved to the outputs, by passing its input through the blocks that follow it. Each
  output then has one integrator, which also holds the bias of a bumpless start and receives the anti-windup
  correction. No other state integrates, so none can ramp in saturation.
- The primary of a cascade keeps its own integrator, so that the secondary's set point is a variable. A reset
  makes that set point equal to the secondary's measurement.
- Anti-windup is explicit. One pass over the limited outputs moves each excess to the others, along the
  directions of `AntiWindup`; that is exact while one output saturates. The integrators then track the total
  change, so they stay bounded whichever outputs saturate.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.blocks import DIAGRAM_BLOCK_TYPES
from mulcon.model.control.cascade import list_cascade_pairs
from mulcon.model.control.diagram import DEMAND, EXCESS, Connection
from mulcon.model.control.elements import build_block_system, convert_to_delta
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, Term
from mulcon.model.expressions.rational import ZeroPoleGain
from mulcon.model.realization import Realization
from mulcon.model.state_reduction import split_modes
from mulcon.model.systems.system import System
from mulcon.model.systems.transfer_matrix import TransferMatrix, list_cascade_sections
from mulcon.model.timebase import compute_growth_rate
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.tolerances import ROUND_OFF, TINY
from mulcon.simulation.antiwindup import AntiWindup, design_antiwindup
from mulcon.simulation.program import (
    INTEGRAL,
    AlgebraicLoopError,
    Assignment,
    ControllerProgram,
    LaggedTerm,
    SignalBounds,
    StateUpdate,
)

#: A linear combination of signals.
type _Sum = tuple[LaggedTerm, ...]
#: `signal[0] + signal[1]/delta + signal[2]/delta^2 + ...`: a signal whose integrations are still pending.
type _PendingSignal = list[_Sum]

#: A pole within this distance of z = 1 is an integrator, and one within it of z = 0 is a delay.
_POLE_TOLERANCE = 1e-11
#: The frequencies, times the period, at which the gains of filter sections are compared.
_ORDERING_ANGLES = np.append(np.geomspace(1e-6, 0.01, 50), np.linspace(0.011, 3.1, 500))
#: The prefix of a primary controller's whole output, with its integral term.
_PRIMARY_OUTPUT = "cascade"
_SIGNAL_DESCRIPTIONS = {
    "f": "filtered set point",
    "e": "error",
    "v": "output of K2, without its integral term, in loop",
    "l": "feedforward to input",
    "b": "predictor input",
}


@lru_cache(maxsize=8)
def compile_controller(design: DesignState) -> ControllerProgram:
    """Return the program of the controller of `design`, which must be sampled and have a K1."""
    try:
        return _ProgramCompiler(design).compile_program()
    except AlgebraicLoopError:
        raise MulconError(
            "the predictor's model has direct feedthrough, so u would depend on itself within one sample",
            "Give the plant at least one period of delay, and type 'smith' again.",
        ) from None


class _ProgramCompiler:
    """Walks the block diagram backward from u, and collects the assignments and states."""

    def __init__(self, design: DesignState) -> None:
        assert design.sampling is not None
        self._design, self._period = design, design.sampling.period
        self._matrices = design.controller.exactly_sampled.tustin_equivalent.get_block_matrices()
        self._connections = design.controller.diagram.connections
        self._assignments: list[Assignment] = []
        self._states: list[StateUpdate] = []
        sizes = {
            "r": design.size,
            "y": design.size,
            "d": len(design.plant.loads),
            "u": len(design.plant.inputs),
        }
        self._names = {prefix: [f"{prefix}{n + 1}" for n in range(size)] for prefix, size in sizes.items()}
        self._signals: dict[str, list[_PendingSignal]] = {
            prefix: [[_refer_to(name)] for name in names] for prefix, names in self._names.items()
        }

    def compile_program(self) -> ControllerProgram:
        """Return the controller's difference equations, with its actuator limits and anti-windup."""
        demands = self._sum_connections("u")
        antiwindup = design_antiwindup(self._design)
        outputs = self._names["u"]
        is_limited = any(not limit.is_unbounded for limit in self._design.actuator_limits)
        demand_names = [f"{DEMAND}{n + 1}" for n in range(len(outputs))] if is_limited else outputs
        for n, (name, demand) in enumerate(zip(demand_names, demands), 1):
            self._assign(name, demand[0] + _refer_to(f"{INTEGRAL}{n}"), f"demand for input {n}")
        if is_limited:
            self._add_limits(demand_names, antiwindup)
        corrections = self._add_corrections() if antiwindup else []
        for i, (output, (direct, *rates)) in enumerate(zip(outputs, demands)):
            tracking = (
                [_combine(gains[i], corrections) for gains in antiwindup.tracking_gains] if antiwindup else []
            )
            initial = _refer_to(output) + _scale(-1, direct)
            self._add_integrators(
                f"{INTEGRAL}{i + 1}", _add_signals([rates, tracking]), initial, f"input {i + 1}"
            )
        for primary, secondary in list_cascade_pairs(self._design.controller.cascade):
            tracking = (
                [_combine(antiwindup.primary_tracking_gains[primary], corrections)] if antiwindup else []
            )
            self._add_primary(primary, secondary, tracking)
        inputs = [name for prefix in "ryd" for name in self._names[prefix]]
        return ControllerProgram.from_equations(
            self._period, inputs, outputs, self._assignments, self._states
        )

    def _resolve_signal(self, prefix: str) -> list[_PendingSignal]:
        """Return each entry of the diagram's signal `prefix`, compiling the blocks before it once."""
        if prefix not in self._signals:
            description = _SIGNAL_DESCRIPTIONS.get(prefix, "signal")
            self._signals[prefix] = [
                [self._bind_sum(f"{prefix}{n}", direct, f"{description} {n}"), *rates]
                for n, (direct, *rates) in enumerate(self._sum_connections(prefix), 1)
            ]
        return self._signals[prefix]

    def _sum_connections(self, target: str) -> list[_PendingSignal]:
        """Return the sum of the connections that enter the signal `target`."""
        contributions = [
            [[_scale(edge.sign, part) for part in entry] for entry in self._apply_block(edge)]
            for edge in self._connections
            if edge.target == target
        ]
        return [_add_signals(entries) for entries in zip(*contributions, strict=True)]

    def _apply_block(self, edge: Connection) -> list[_PendingSignal]:
        """Return the output of the block of `edge`, without its sign."""
        if edge.name == "C":  # `_add_primary` assigns these later, as v depends on e
            commands = [_refer_to(f"{_PRIMARY_OUTPUT}{n + 1}") for n in range(self._design.size)]
            return [[_combine(row, commands)] for row in self._design.true_loop.cascade_matrix]
        sources = self._resolve_signal(edge.source)
        if not edge.name:
            return sources
        if edge.name not in self._matrices:
            predictor = self._design.true_loop.predictor
            assert predictor is not None
            return self._apply_predictor(predictor.block, [source[0] for source in sources])
        block_type = DIAGRAM_BLOCK_TYPES[edge.name]
        if system := self._find_shared_realization(edge.name, sources):
            return self._apply_realization(system, sources, edge.name.lower(), block_type.label)

        def apply_entry(i: int, j: int, entry: Expression) -> _PendingSignal:
            """Return `entry`, at one-based row `i` and column `j` of the block, times its source signal."""
            prefix = "lv" if edge.name == "FC" else block_type.signal_prefix
            name = f"{prefix}{i}_{j}" if prefix else f"{edge.target}{i}"
            label = f"{block_type.label}({i}, {j})"
            return self._apply_element(
                entry, sources[j - 1], name if prefix or i == j else f"{name}_{j}", label
            )

        return [
            _add_signals([apply_entry(i, j, entry) for j, entry in enumerate(row, 1)])
            for i, row in enumerate(self._matrices[edge.name], 1)
        ]

    def _find_shared_realization(self, name: str, sources: list[_PendingSignal]) -> Realization | None:
        """Return a minimal realisation of the block `name` if its entries must share states, or else None.

        They must if a mode that is not stable would be copied, by entry or for the pending integrations of
        `sources`, since no feedback reaches a copy. They also do if a residue is rank-deficient.
        """
        system = build_block_system(self._matrices[name], self._design.controller.exactly_sampled.sampling)
        if not isinstance(system, TransferMatrix):
            return None
        poles = [pole for pole in system.distinct_poles if abs(pole.value) * self._period >= _POLE_TOLERANCE]
        is_copied = any(
            compute_growth_rate(pole.value, self._period) > -ROUND_OFF * abs(pole.value)
            and (pole.degree < sum(pole.orders) or any(len(sources[term.column]) > 1 for term in pole.terms))
            for pole in poles
        )
        if is_copied and system.realization is None:
            raise MulconError(
                f"{name} has an unstable or undamped pole that a program would have to repeat",
                f"Remove the dead times from {name}, or move that pole into a loop's controller.",
            )
        return system.realization if is_copied or any(pole.is_rank_deficient for pole in poles) else None

    def _apply_realization(
        self, system: Realization, sources: list[_PendingSignal], name: str, label: str
    ) -> list[_PendingSignal]:
        """Return `system` times `sources`, with one set of states, whose signals are prefixed `name`.

        Without its integrators, `H/delta` is `H(0)/delta + C (delta I - A)^-1 A^-1 B`. So a pending
        integration drives the same states, and the Laurent series of `system` gives what is still pending.
        """
        integrating, rest = split_modes(system, lambda pole: abs(pole) * self._period < _POLE_TOLERANCE)
        by_order = list(zip_longest(*sources, fillvalue=()))
        inputs = [np.linalg.matrix_power(rest.a, -order) @ rest.b for order in range(len(by_order) + 1)]
        series = {power: -rest.c @ b + (power == 0) * rest.d for power, b in enumerate(inputs[1:])}
        for power in range(integrating.order):
            series[-1 - power] = integrating.c @ np.linalg.matrix_power(integrating.a, power) @ integrating.b
        direct = np.hstack([rest.d * (order == 0) for order in range(len(by_order))])
        joined = Realization(rest.a, np.hstack(inputs[:-1]), rest.c, direct)
        outputs = self._add_state_space(joined, [part for parts in by_order for part in parts], name, label)
        return [
            _add_signals(
                [[self._assign(f"{name}_{i + 1}", output, f"{label}, row {i + 1}, without integral action")]]
                + [
                    [*[()] * (order - power), _combine(gains[i], parts)]
                    for order, parts in enumerate(by_order)
                    for power, gains in series.items()
                    if order > power
                ]
            )
            for i, output in enumerate(outputs)
        ]

    def _apply_element(
        self, element: Expression, source: _PendingSignal, name: str, label: str
    ) -> _PendingSignal:
        """Return `element` times `source`. Its signals are prefixed `name` and labelled `label`."""
        branches = _split_dead_times(element, self._period)
        results = []
        for order, part in enumerate(source):
            for number, (lag, function) in enumerate(branches if part else (), 1):
                suffix = (f"_t{number}" if len(branches) > 1 else "") + (f"_i{order}" if order else "")
                description = label + (", integral path" if order else "")
                delayed = self._delay_sum(part, lag, f"{name}{suffix}_in", description)
                results.append(
                    [*[()] * order, *self._apply_function(function, delayed, name + suffix, description)]
                )
        return _add_signals(results)

    def _apply_function(self, function: ZeroPoleGain, source: _Sum, name: str, label: str) -> _PendingSignal:
        """Return `function` of delta times `source`: a cascade of sections, and then any P, I and D terms."""
        filtering, pid = _factor_out_integrators(function, self._period)
        gain = filtering.gain
        for number, section in enumerate(_order_sections(list_cascade_sections(filtering), self._period), 1):
            steady_gain = section.d - section.c @ np.linalg.solve(section.a, section.b)
            scale = max(abs(steady_gain.item()), abs(section.d.item())) or 1.0
            normalized = Realization(section.a, section.b, section.c / scale, section.d / scale)
            section_name, description = f"{name}_s{number}", f"{label}, filter section {number}"
            (output,) = self._add_state_space(normalized, [source], section_name, description)
            source, gain = self._assign(section_name, output, description), gain * scale
        return self._add_pid_terms(pid, _scale(gain, source), name, label) if pid else [_scale(gain, source)]

    def _add_pid_terms(self, pid: ZeroPoleGain, source: _Sum, name: str, label: str) -> _PendingSignal:
        """Return `pid` times `source`, as the terms of `kp + kd delta/(delta - p) + ki/delta + ...`."""
        order, lag_poles = int((pid.poles == 0).sum()), pid.poles[pid.poles != 0].real
        numerator = np.atleast_1d(np.poly(pid.zeros)).real[::-1]
        series = np.pad(numerator, (0, order + 1))[: order + 1]
        derivative: _Sum = ()
        for pole in lag_poles.tolist():  # at most one
            series = np.convolve(series, -(pole ** -np.arange(1.0, order + 2)))[: order + 1]
            kd = np.prod(pole - pid.zeros).real / pole ** (order + 1)
            washout = Realization(*np.array([pole, -pole, -kd, kd]).reshape(4, 1, 1))
            (output,) = self._add_state_space(washout, [source], f"{name}_d", f"{label}, derivative filter")
            derivative = self._assign(f"{name}_d", output, f"{label}, derivative term")
        kp, *integral_gains = series[::-1].tolist()
        description = f"{label}, proportional term, with half a period of integral action"
        proportional = self._assign(f"{name}_p", _scale(kp, source), description)
        return [proportional + derivative, *(_scale(ki, source) for ki in integral_gains)]

    def _apply_predictor(self, system: System, sources: list[_Sum]) -> list[_PendingSignal]:
        """Return the output of the sampled `system`. Parts that differ only in their outputs share states."""
        totals: list[_Sum] = [()] * system.shape[0]
        shared_states: dict[bytes, list[_Sum]] = {}
        for number, (delay, part) in enumerate(system.realize_delayed_parts(), 1):
            if (key := part.a.tobytes() + part.b.tobytes()) not in shared_states:
                shared_states[key] = self._add_states(part, sources, f"m_{number}", "Smith predictor")
            for i, row in enumerate(np.hstack([part.c, part.d])):
                output = _combine(row, shared_states[key] + sources)
                lag = round(delay / self._period)
                totals[i] += self._delay_sum(output, lag, f"m{i + 1}_{number}", "Smith predictor's model")
        return [
            [self._assign(f"m{n}", total, f"Smith predictor's correction {n}")]
            for n, total in enumerate(totals, 1)
        ]

    def _add_state_space(self, system: Realization, sources: list[_Sum], name: str, label: str) -> list[_Sum]:
        """Add the states of `system`, which is in delta and is driven by `sources`. Return its outputs."""
        operands = self._add_states(system, sources, name, label) + sources
        return [_combine(row, operands) for row in np.hstack([system.c, system.d])]

    def _add_states(self, system: Realization, sources: list[_Sum], name: str, label: str) -> list[_Sum]:
        """Add and return the states of `system`. A reset puts them in the steady state for `sources`."""
        names = [f"{name}_x{n + 1}" for n in range(system.order)]
        states = list(map(_refer_to, names))
        increments = self._period * np.hstack([system.a, system.b])
        for state, increment, steady in zip(names, increments, -np.linalg.solve(system.a, system.b)):
            self._states.append(
                StateUpdate(state, _combine(increment, states + sources), _combine(steady, sources), label)
            )
        return states

    def _add_limits(self, demand_names: list[str], antiwindup: AntiWindup | None) -> None:
        """Assign each output from its demand in `demand_names`, within the actuator limits."""
        outputs, demands = self._names["u"], list(map(_refer_to, demand_names))
        all_bounds = [
            None
            if limit.is_unbounded
            else SignalBounds(limit.low, limit.high, limit.rate * self._period, output)
            for limit, output in zip(self._design.actuator_limits, outputs)
        ]
        directions = antiwindup.redistribution if antiwindup else np.eye(len(outputs))
        for i, bounds in enumerate(all_bounds):
            if bounds and np.count_nonzero(directions[:, i]) > 1:
                name = demand_names[i]
                demand = self._bind_sum(
                    f"{name}_shifted", demands[i], f"demand {i + 1} after earlier excesses"
                )
                clipped = self._assign(f"{name}_clipped", demand, f"demand {i + 1} within its limits", bounds)
                excess = self._assign(
                    f"{name}_excess", clipped + _scale(-1, demand), "excess, which other inputs share"
                )
                demands = [
                    total + _scale(share, excess) for total, share in zip(demands, directions[:, i].tolist())
                ]
                demands[i] = clipped
        for n, (output, demand, bounds) in enumerate(zip(outputs, demands, all_bounds), 1):
            self._assign(output, demand, f"input {n}" + (" within its limits" if bounds else ""), bounds)

    def _add_corrections(self) -> list[_Sum]:
        """Assign and return each output minus its demand."""
        return [
            self._assign(
                f"{EXCESS}{n}",
                _refer_to(output) + _scale(-1, _refer_to(f"{DEMAND}{n}")),
                f"anti-windup error {n}",
            )
            for n, output in enumerate(self._names["u"], 1)
        ]

    def _add_primary(self, primary: int, secondary: int, tracking: list[_Sum]) -> None:
        """Assign the output of loop `primary`, for `secondary`, with `tracking` added to its integrator."""
        (direct, *rates), name = self._resolve_signal("v")[primary], f"{_PRIMARY_OUTPUT}{primary + 1}"
        if self._design.true_loop.gains[primary]:  # an open primary leaves the secondary its own set point
            (set_point,), (measurement,) = (self._resolve_signal(prefix)[secondary] for prefix in "fy")
            initial = measurement + _scale(-1, set_point + direct)
            self._add_integrators(
                f"{name}_i", _add_signals([rates, tracking]), initial, f"primary loop {primary + 1}"
            )
            direct += _refer_to(f"{name}_i")
        self._assign(
            name, direct, f"output of primary loop {primary + 1}, which is added to set point {secondary + 1}"
        )

    def _add_integrators(self, name: str, rates: list[_Sum], initial: _Sum, label: str) -> None:
        """Add a chain of integrators with `rates` by order. A reset sets its output `name` to `initial`."""
        names = [name, *(f"{name}_{order}" for order in range(2, len(rates) + 1))]
        for order, (state, rate) in enumerate(zip(names, rates)):
            rate += sum(map(_refer_to, names[order + 1 : order + 2]), ())
            description = f"integrator {order + 1} of" if order else "integral term and bias of"
            self._states.append(
                StateUpdate(
                    state, _scale(self._period, rate), () if order else initial, f"{description} {label}"
                )
            )

    def _assign(self, name: str, terms: _Sum, description: str, bounds: SignalBounds | None = None) -> _Sum:
        """Add the assignment of `terms` to the signal `name`, and return that signal."""
        self._assignments.append(Assignment(name, _scale(1, terms), description, bounds))
        return _refer_to(name)

    def _bind_sum(self, name: str, terms: _Sum, description: str) -> _Sum:
        """Return `terms` as at most one term, assigning them to `name` if there are several."""
        return self._assign(name, terms, description) if len(terms) > 1 else terms

    def _delay_sum(self, terms: _Sum, lag: int, name: str, label: str) -> _Sum:
        """Return `terms` delayed by `lag` samples. Several terms are first assigned to `name`."""
        return tuple(term._replace(lag=term.lag + lag) for term in self._bind_sum(name, terms, label))


def _refer_to(signal: str) -> _Sum:
    """Return the sum whose only term is the current value of `signal`."""
    return (LaggedTerm(1.0, signal),)


def _scale(gain: float, terms: _Sum) -> _Sum:
    """Return `gain` times `terms`, with like terms collected and zeros dropped."""
    coefficients: defaultdict[tuple[str, int], float] = defaultdict(float)
    for coefficient, signal, lag in terms:
        coefficients[signal, lag] += float(gain) * coefficient
    return tuple(LaggedTerm(coefficient, *key) for key, coefficient in coefficients.items() if coefficient)


def _combine(gains: Real, operands: Sequence[_Sum]) -> _Sum:
    """Return the sum of `operands` weighted by `gains`."""
    return _scale(
        1, tuple(term for gain, terms in zip(gains, operands, strict=True) for term in _scale(gain, terms))
    )


def _add_signals(signals: Iterable[_PendingSignal]) -> _PendingSignal:
    """Return the sum of `signals`, order by order, without trailing empty orders."""
    total = [_scale(1, sum(parts, ())) for parts in zip_longest(*signals, fillvalue=())]
    while total and not total[-1]:
        total.pop()
    return total or [()]


def _order_sections(sections: list[Realization], period: float) -> list[Realization]:
    """Return `sections`, which are in delta for `period`, in an order that limits the growth of round-off.

    The error after a section is about the peak gain before it times the peak gain after it. Each section is
    chosen in turn to minimise that. In order of frequency, the poles of a long dead time in a denominator
    would amplify round-off by many orders of magnitude.
    """
    if len(sections) <= 2:
        return sections
    delta = np.expm1(1j * _ORDERING_ANGLES) / period
    log_gains = np.log(np.abs([section.evaluate(delta)[:, 0, 0] for section in sections]) + TINY)
    remaining, ordered = list(range(len(sections))), []
    upstream, total = np.zeros(len(delta)), log_gains.sum(axis=0)
    while remaining:
        candidates = upstream + log_gains[remaining]
        index = remaining.pop(int((candidates.max(axis=1) + (total - candidates).max(axis=1)).argmin()))
        upstream = upstream + log_gains[index]
        ordered.append(sections[index])
    return ordered


def _split_dead_times(element: Expression, period: float) -> list[tuple[int, ZeroPoleGain]]:
    """Return `element` as a sum of functions of delta, each with its delay in samples.

    Poles at z = 0 become delay, as far as the function stays proper.
    """
    parts = [(0.0, element)]
    if not element.denominators:
        parts = [
            (delay, Expression((Term(0.0, rational),), element.variable))
            for delay, rational in element.combine_terms().terms
        ]
    branches = []
    for delay, part in parts:
        for _, rational in convert_to_delta(part, period).combine_terms().terms:
            zpk = rational.zpk
            shifts = np.flatnonzero(np.abs(1 + period * zpk.poles) < _POLE_TOLERANCE)[: zpk.relative_degree]
            function = ZeroPoleGain(zpk.gain * period ** len(shifts), zpk.zeros, np.delete(zpk.poles, shifts))
            branches.append((round(delay / period) + len(shifts), function))
    return branches


def _factor_out_integrators(
    function: ZeroPoleGain, period: float
) -> tuple[ZeroPoleGain, ZeroPoleGain | None]:
    """Split `function` into a proper factor without integrators and, if it has any, a monic PID.

    The PID takes the integrators, the slowest zeros and, if it has two zeros, the fastest real pole.
    """
    is_integrator = np.abs(function.poles) * period < _POLE_TOLERANCE
    if not (order := int(is_integrator.sum())):
        return function, None
    poles = function.poles[~is_integrator]
    real_indices = np.flatnonzero(poles.imag == 0)
    pid_zeros, other_zeros = _take_slowest_zeros(function.zeros, order + min(len(real_indices), 1))
    pid_poles = np.zeros(order, complex)
    if len(pid_zeros) > order:
        index = real_indices[np.abs(poles[real_indices]).argmax()]
        pid_poles, poles = np.append(pid_poles, poles[index]), np.delete(poles, index)
    return ZeroPoleGain(function.gain, other_zeros, poles), ZeroPoleGain(1.0, pid_zeros, pid_poles)


def _take_slowest_zeros(zeros: Complex, max_count: int) -> tuple[Complex, Complex]:
    """Return up to `max_count` of the smallest `zeros`, and the rest. Conjugate pairs stay together."""
    taken: list[complex] = []
    remaining: list[complex] = []
    for zero in sorted(zeros[zeros.imag >= 0].tolist(), key=abs):
        group = [zero, zero.conjugate()] if zero.imag else [zero]
        (taken if len(taken) + len(group) <= max_count else remaining).extend(group)
    return np.array(taken, complex), np.array(remaining, complex)
