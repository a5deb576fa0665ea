"""The parameters of an unstructured controller, and their conversion from state space.

    K = D + KI1/s + KI2/s^2 + ... + sum over sections of c(x) b(x)' / a(x)

Each section has its own unit of frequency w, and `x = s/w`. With two states, `a = a2 x^2 + x + a0`, the
column `c = c0 + c1 x` has an entry for each input of the plant, and the row `b' = (b0 + b1 x)'` one for each
loop. Its poles may be real or complex. An odd state has the section `c0 b0' (1 - x)/(a1 x + a0)`. KIk has a
column for each loop with at least k integrators.

Every residue is a column times a row, so it has rank one however the numbers are rounded, and the McMillan
degree is the number of states. A pole can move toward zero or infinity while c and b stay finite, so a search
approaches integral and derivative action along a straight line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mulcon.model.expressions.formula import LAPLACE_VARIABLE, Formula
from mulcon.model.realization import Realization
from mulcon.numerics.arrays import Complex, Indices, Real
from mulcon.numerics.tolerances import TINY
from mulcon.synthesis.tuning.structures import TunedParameter

#: The least relative distance between the two real poles of a section that is converted from state space.
_MIN_POLE_SEPARATION = 0.02
#: The relative perturbation of A that makes its eigenvectors independent.
_PERTURBATION = 1e-7


@dataclass(frozen=True, eq=False)
class SectionLayout:
    """The form of a controller with `order` states, of which `integrator_counts` are integrators, by loop."""

    order: int
    integrator_counts: Indices
    input_count: int
    #: The typical magnitude of each loop's error, by which b is divided so that its entries are near one.
    error_scales: Real
    #: A frequency near the crossover. Each section's unit starts as near to it as its poles allow.
    bandwidth: float

    @property
    def mode_count(self) -> int:
        """The number of states that are not integrators."""
        return self.order - int(self.integrator_counts.sum())

    @cached_property
    def _section_orders(self) -> list[int]:
        """The number of states of each section."""
        return [2] * (self.mode_count // 2) + [1] * (self.mode_count % 2)

    def build_entry(self, row: int, column: int) -> Formula:
        """Return the formula of the entry in `row` and `column`."""
        get, s = Formula.from_parameter, LAPLACE_VARIABLE
        entry = get(f"d {row} {column}")
        for power in range(1, self.integrator_counts[column] + 1):
            entry += get(f"ki{power} {row} {column}") / s**power
        for k, denominator in enumerate(self.build_denominators()):
            x, c, b = s / get(f"w {k}"), get(f"c0 {k} {row}"), get(f"b0 {k} {column}")
            if self._section_orders[k] == 2:
                c, b = c + get(f"c1 {k} {row}") * x, b + get(f"b1 {k} {column}") * x
            else:
                c *= 1 - x
            entry += (c * (b / self.error_scales[column]) if len(self.error_scales) > 1 else c) / denominator
        return entry

    def build_denominators(self) -> list[Formula]:
        """Return the denominator of each section."""
        get, denominators = Formula.from_parameter, []
        for k, order in enumerate(self._section_orders):
            x = LAPLACE_VARIABLE / get(f"w {k}")
            denominators.append(
                (get(f"a2 {k}") * x + 1 if order == 2 else get(f"a1 {k}")) * x + get(f"a0 {k}")
            )
        return denominators

    def convert_to_parameters(self, integral_gains: list[Real], modes: Realization) -> list[TunedParameter]:
        """Return the parameters whose typical values give the sum of `modes` and `integral_gains[k]/s^(k+1)`.

        `modes` has `mode_count` states and no pole at zero. Two real poles of one section are moved apart if
        they nearly coincide, since their input directions could not then differ.
        """
        a = modes.a + _PERTURBATION * np.diag(modes.a.diagonal() * np.arange(modes.order))
        poles, vectors = np.linalg.eig(a)
        rows = np.linalg.solve(vectors, modes.b) * self.error_scales + 0j
        # Each row gets unit length, and the phase that makes it most nearly real.
        norms = (np.linalg.norm(rows, axis=1) + TINY) * np.exp(0.5j * np.angle((rows**2).sum(axis=1)))
        rows, static_gains = rows / norms[:, None], (modes.c @ vectors * norms / -poles).T
        parameters, feedthrough = [], modes.d.copy()
        for k, indices in enumerate(_group_poles(poles + 0j, rows)):
            unit, denominator, c, b, excess = _convert_section(
                poles[indices] + 0j, static_gains[indices], rows[indices], self.bandwidth
            )
            feedthrough -= excess / self.error_scales
            if len(self.error_scales) == 1:
                c, b = c * b[0] / self.error_scales, b[:0]
            parameters += [
                TunedParameter(f"w {k}", unit, is_logarithmic=True),
                *(
                    TunedParameter(f"a{n} {k}", value, is_logarithmic=True)
                    for n, value in denominator.items()
                ),
                *(
                    TunedParameter(f"c{n} {k} {i}", float(value), is_gain=True)
                    for (n, i), value in np.ndenumerate(c)
                ),
                *(
                    TunedParameter(f"b{n} {k} {j}", float(value), max_step=1.0)
                    for (n, j), value in np.ndenumerate(b)
                ),
            ]
        for power, gains in enumerate([feedthrough, *integral_gains]):
            parameters += [
                TunedParameter(f"ki{power} {i} {j}" if power else f"d {i} {j}", float(value), is_gain=True)
                for (i, j), value in np.ndenumerate(gains)
                if power <= self.integrator_counts[j]
            ]
        return parameters


def _group_poles(poles: Complex, rows: Complex) -> list[list[int]]:
    """Return the indices of `poles` in pairs, and then any odd one. `rows` are their unit input directions.

    Near real poles with similar directions are paired, since they may become complex and their residues may
    cancel. Near ones with different directions are not, since b(s) would change steeply between them.
    """

    groups = [[index, index + 1] for index in np.flatnonzero(poles.imag > 0).tolist()]
    distances = np.abs(poles[:, None] - poles) / (np.abs(poles[:, None]) + np.abs(poles))
    affinities = (np.abs(rows @ rows.T) ** 2 - 0.5) / (distances + 0.01)
    unpaired = np.flatnonzero(poles.imag == 0).tolist()
    while len(unpaired) > 1:
        # The pole with the worst possible partner chooses first, so that it is not left with that one.
        first = unpaired.pop(int(affinities[np.ix_(unpaired, unpaired)].min(axis=1).argmin()))
        second = unpaired.pop(int(affinities[first, unpaired].argmax()))
        groups.append(sorted([first, second], key=lambda index: abs(poles[index])))
    return groups + [[index] for index in unpaired]


def _convert_section(
    poles: Complex, static_gains: Complex, rows: Complex, bandwidth: float
) -> tuple[float, dict[int, float], Real, Real, Real]:
    """Return a section for `sum(static_gain row/(1 - s/pole))` over `poles`, `static_gains` and `rows`.

    The result is w, which is near `bandwidth`; the coefficients of a by power; those of c and of b; and the
    feedthrough that the section adds. With two poles, c and b interpolate the modes' directions at them.
    """
    if len(poles) == 1:
        unit = float(np.copysign(bandwidth, -poles[0].real))
        a0 = float(poles[0].real / (poles[0].real - unit))
        return (
            unit,
            {0: a0, 1: 1 - a0},
            static_gains.real * a0 * (1 - a0),
            rows.real,
            -a0 * (static_gains.T @ rows).real,
        )
    if not poles[0].imag:
        ratio = (poles[1] / poles[0]).real
        if abs(ratio) < 1 + _MIN_POLE_SEPARATION:
            poles = poles[0] * np.array([1, np.sign(ratio) * (1 + _MIN_POLE_SEPARATION)])
        signs = np.array([[1], [np.copysign(1, (rows[0] @ rows[1]).real)]])
        static_gains, rows = signs * static_gains, signs * rows
    unit = float(np.clip(bandwidth, *np.abs(poles)))
    x = poles / unit
    a2 = float(-1 / x.sum().real)
    a0 = float(a2 * x.prod().real)
    magnitudes = np.maximum(np.abs(x), 1)[:, None] if rows.shape[1] > 1 else 1.0
    c_values = a0 * static_gains * (1 - x / x[::-1])[:, None] / magnitudes
    c, b = (
        np.linalg.solve(np.vander(x, increasing=True), values).real
        for values in (c_values, rows * magnitudes)
    )
    return unit, {0: a0, 2: a2}, c, b, np.outer(c[1], b[1]) / a2
