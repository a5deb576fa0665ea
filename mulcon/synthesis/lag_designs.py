"""The analytic designs for lags of order k, whose inverse is `A0 s^k + ... + Ak`.

Results and equations are numbered as in the paper on such lags. With `G K = M/s^k + M'/s^(k+1) + ...`, the
intercepts of the asymptotes are the eigenvalues of the diagonal blocks of `N = M' M^-1 / k` on the
eigenvectors of M (section 3.3). A minor loop or a lead adds to N; a constant K1 changes the eigenvectors.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mulcon.analysis.algebra.asymptotes import Eigenspace, compute_eigenspaces
from mulcon.analysis.algebra.operations import realize_open_loop
from mulcon.analysis.inner_loop import with_inner_loop
from mulcon.errors import MulconError
from mulcon.model.control.elements import LoopController
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    ExpressionMatrix,
    Term,
    add_matrices,
    build_constant_matrix,
    multiply_matrices,
)
from mulcon.model.expressions.rational import Rational
from mulcon.model.multivariable_lag import MultivariableLag
from mulcon.model.realization import project_signals
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import Complex, Real, suppress_fp_warnings
from mulcon.numerics.linear_algebra import invert_or_nan, is_nearly_singular
from mulcon.numerics.polynomials import multiply_polynomials
from mulcon.numerics.tolerances import (
    EQUALITY_TOLERANCE,
    NEGLIGIBLE_RATIO,
    ROUND_OFF,
    round_significant,
    snap_to_decimals,
)

#: A change of basis with a larger condition number would lose too many digits.
_MAX_BASIS_CONDITION = 1e6
_NEWTON_START_COUNT, _MAX_NEWTON_STEPS = 8, 60
#: In a Newton step, a singular value below this fraction of the largest is zero.
_RANK_TOLERANCE = 1e-10


def decouple_lag(design: DesignState, polynomials: Sequence[Expression]) -> DesignState:
    """Return `design` with the effective plant `1/d_j` in loop j, for the `polynomials` d (result 1).

    It sets `H = A0 diag(d) - G^-1` and `K1 = A0`, and removes any offset.
    """
    lag = MultivariableLag.from_system(design.plant.g)
    monic = np.array([_require_monic_coefficients(entry, lag.order) for entry in polynomials]).T
    target = lag.coefficients[0] * monic[:, None, :]
    minor = _build_polynomial_matrix(snap_to_decimals(target - lag.coefficients, np.abs(target))[1:])
    return with_inner_loop(design.with_k1(build_constant_matrix(lag.coefficients[0])), minor, None)


def _require_monic_coefficients(polynomial: Expression, degree: int) -> Real:
    """Return the coefficients of `polynomial` divided by the first. It must be of this `degree` in s."""
    coefficients = _extract_coefficients(polynomial)
    if coefficients is None or len(coefficients) != degree + 1:
        example = f"(s+1)^{degree}" if degree > 1 else "(s+1)"
        raise MulconError(
            f"decoupling needs polynomials in s of degree {degree}, the order of the lag",
            f"Their roots become each loop's poles, as in {example}.",
        )
    return coefficients / coefficients[0]


def design_lag_pi(design: DesignState, p: float, c: float) -> DesignState:
    """Return `design` with the PI matrix that gives every loop the poles `-p` and `-c`.

    It is `K = (p + c + pc/s) A0 - A1` (equation 54).
    """
    a0, a1 = _require_lag_order(design, 1, "'lag pi'").coefficients
    controllers = (LoopController(p, 1 / c if c else None),) * design.size
    design = design.with_controller(k1=build_constant_matrix(a0), k2=controllers, post=None)
    offset = build_constant_matrix(snap_to_decimals(c * a0 - a1, np.abs(a1)))
    return with_inner_loop(design.with_settings(request=TuningRequest()), None, offset)


def compute_damping_modes(design: DesignState) -> list[Eigenspace]:
    """Return one eigenspace of `A0^-1 (A1 + H1)` for each loop of `design`, by decreasing eigenvalue."""
    a0, a1, _ = _require_lag_order(design, 2, "'lag dyadic'").coefficients
    h1, a0_inverse = _require_minor_coefficients(design)[0], np.linalg.inv(a0)
    spaces = compute_eigenspaces(a0_inverse @ (a1 + h1), np.abs(a0_inverse) @ (np.abs(a1) + np.abs(h1)))
    if not all(space.is_complete for space in spaces):
        raise MulconError(
            "a dyadic design needs a complete set of eigenvectors, and A0^-1 (A1 + H1) is defective",
            "A minor loop can give it one: see 'lag decouple'.",
        )
    return [mode for space in spaces for mode in _split_eigenspace(space)]


def _split_eigenspace(space: Eigenspace) -> list[Eigenspace]:
    """Split `space` into one-dimensional spaces, in the basis that is nearest to the outputs' axes."""
    weights = np.abs(np.diag(space.projector))
    rows = space.right[np.sort(np.argsort(-weights, kind="stable")[: space.multiplicity])]
    basis_change = rows if np.linalg.cond(rows) < _MAX_BASIS_CONDITION else np.eye(space.multiplicity)
    right, left = space.right @ np.linalg.inv(basis_change), basis_change @ space.left
    return [space._replace(right=right[:, [k]], left=left[[k]]) for k in range(space.multiplicity)]


def design_lag_dyadic(
    design: DesignState, omegas: Sequence[float], controllers: Sequence[Expression]
) -> DesignState:
    """Return `design` with a K1 and an offset that decouple its second-order plant, mode by mode.

    Mode j becomes the loop `controllers[j] / (s^2 + g_j s + omegas[j])` (equations 65 and 66).
    """
    modes, choices = compute_damping_modes(design), list(zip(omegas, controllers))
    a0, _, a2 = MultivariableLag.from_system(design.plant.g).coefficients
    for i, j in _list_conjugate_pairs([mode.value for mode in modes]):
        if choices[i] != choices[j]:
            raise MulconError(
                f"modes {i + 1} and {j + 1} are complex conjugates, so they must be designed alike",
                "Give both the same omega and the same controller.",
            )
    dyads = [
        snap_to_decimals((a0 @ mode.projector).real, np.abs(a0) @ np.abs(mode.projector)) for mode in modes
    ]
    stiffness, h2 = np.tensordot(omegas, dyads, 1), _require_minor_coefficients(design)[1]
    offset = snap_to_decimals(stiffness - a2 - h2, np.abs(stiffness) + np.abs(a2))
    k1 = _sum_weighted_matrices(zip(dyads, controllers))
    design = design.with_controller(k1=k1, k2=(LoopController(),) * design.size, post=None)
    design = design.with_settings(request=TuningRequest())
    return with_inner_loop(design, design.controller.minor, build_constant_matrix(offset))


def _list_conjugate_pairs(values: list[complex]) -> list[tuple[int, int]]:
    """Return each pair of indices i < j at which `values` holds complex conjugates."""
    return [
        (i, j)
        for i, value in enumerate(values)
        for j in range(i + 1, len(values))
        if value.imag and abs(values[j] - value.conjugate()) <= EQUALITY_TOLERANCE * abs(value)
    ]


def _require_lag_order(design: DesignState, order: int, command: str) -> MultivariableLag:
    """Return the plant of `design` as a lag of this `order`, or raise an error that names `command`."""
    if (lag := MultivariableLag.from_system(design.plant.g)).order != order:
        alternative = {1: "'lag pi'", 2: "'lag dyadic'"}.get(lag.order, "'lag decouple'")
        cause = f"{command} is for lags of order {order}, and this one is of order {lag.order}"
        raise MulconError(cause, f"Try {alternative}.")
    return lag


def _require_minor_coefficients(design: DesignState) -> Real:
    """Return H1 and H2 of the minor loop of `design`, which must be `H1 s + H2` or absent."""
    matrices = np.zeros((2, design.size, design.size))
    for i, row in enumerate(design.controller.minor or ()):
        for j, entry in enumerate(row):
            if (coefficients := _extract_coefficients(entry)) is None or len(coefficients) > 2:
                raise MulconError(
                    f"a dyadic design needs a minor loop H1 s + H2, unlike entry ({i + 1}, {j + 1})",
                    "Change it, or use 'minor off'.",
                )
            matrices[2 - len(coefficients) :, i, j] = coefficients
    return matrices


def _extract_coefficients(entry: Expression) -> Real | None:
    """Return the coefficients of `entry`, highest power first, or None unless it is a polynomial in s."""
    if entry.variable not in ("", "s") or any(
        term.delay or term.rational.denominator for term in entry.terms
    ):
        return None
    rational = entry.terms[0].rational if entry.terms else Rational(0.0)
    return rational.gain * multiply_polynomials(rational.numerator)


def _build_polynomial_matrix(coefficients: Real) -> ExpressionMatrix:
    """Return the matrix polynomial in s with the matrices `coefficients`, highest power first."""

    def build_entry(polynomial: Real) -> Expression:
        """Return the expression in s with the coefficients `polynomial`, highest power first."""
        return Expression.from_terms(
            [Term(0.0, Rational.from_factors(1.0, [tuple(polynomial.tolist())], []))], "s"
        )

    return tuple(tuple(map(build_entry, row)) for row in coefficients.transpose(1, 2, 0))


def _sum_weighted_matrices(terms: Iterable[tuple[Real, Expression]]) -> ExpressionMatrix:
    """Return the sum of `matrix * function` over `terms`, with the matrices of equal functions combined."""
    matrices: dict[Expression, Real] = {}
    for matrix, function in terms:
        previous = matrices.get(function, 0 * matrix)
        matrices[function] = snap_to_decimals(previous + matrix, np.abs(previous))

    def build_entry(i: int, j: int) -> Expression:
        """Return the entry in row `i` and column `j` of the sum."""
        return sum((Expression.from_number(m[i, j]) * function for function, m in matrices.items()), ZERO)

    rows, columns = map(range, matrix.shape)
    return tuple(tuple(build_entry(i, j) for j in columns) for i in rows)


class _HighFrequencyTerms(NamedTuple):
    """M, the magnitudes of its terms, and N; all in the outputs' units, before the postcompensator."""

    m: Real
    m_magnitudes: Real
    n: Real


@dataclass(frozen=True, eq=False)
class InterceptPlacement:
    """Three ways to move the intercepts of the asymptotes of a design, and keep their directions.

    Intercepts are in the order of the eigenvalues of M: by decreasing real part, and then imaginary part.
    """

    design: DesignState

    @cached_property
    def _lag(self) -> MultivariableLag:
        """The plant as a multivariable lag, whose inverse is `A0 s^k + ... + Ak`."""
        return MultivariableLag.from_system(self.design.plant.g)

    @cached_property
    def _terms(self) -> _HighFrequencyTerms:
        """The open loop's high-frequency matrices: M for asymptote directions, and N for intercepts."""
        loop = self.design.with_controller(sampling=None).loop
        if loop.broken_at_plant.max_delay:
            raise MulconError("the loop has dead time, so its root loci have no asymptotes")
        system = project_signals(realize_open_loop(loop), np.diag(1 / loop.post), np.diag(loop.post))
        magnitudes, order = abs(system), self._lag.order
        states = np.linalg.matrix_power(system.a, order - 1) @ system.b
        m = system.c @ states
        if not all(block.is_proper for block in (loop.k1, *loop.shapes)) or is_nearly_singular(m):
            raise MulconError(
                "intercepts need K1 K2 to tend to a nonsingular constant at high frequency, and it does not",
                "Close every loop, and give each controller as many zeros as poles.",
            )
        m_magnitudes = magnitudes.c @ np.linalg.matrix_power(np.abs(system.a), order - 1) @ magnitudes.b
        return _HighFrequencyTerms(m, m_magnitudes, system.c @ system.a @ states @ np.linalg.inv(m) / order)

    @cached_property
    def _spaces(self) -> list[Eigenspace]:
        """The eigenspaces of M, the open loop's high-frequency gain."""
        return compute_eigenspaces(self._terms.m, self._terms.m_magnitudes)

    @property
    def has_distinct_eigenvalues(self) -> bool:
        """Whether M, the open loop's high-frequency gain, has no repeated eigenvalue."""
        return len(self._spaces) == self.design.size

    def assign_by_minor_loop(self, intercepts: Complex) -> DesignState:
        """Return the design with these `intercepts`, by adding `-k A0 dN` to H1 (equation 32)."""
        coefficients = np.zeros(self._lag.coefficients[1:].shape)
        coefficients[0] = -self._compute_required_change(intercepts)
        increment, controller = _build_polynomial_matrix(coefficients), self.design.controller
        minor = add_matrices(controller.minor, increment) if controller.minor else increment
        return with_inner_loop(self.design, minor, controller.offset)

    def assign_by_dyadic_lead(self, intercepts: Complex) -> DesignState:
        """Return the design with these `intercepts`, by a lead or lag for each mode in K1 (equation 34).

        K1 gets the factor `I + k A0 dN A0^-1/(s + b)`, which is `(s + a_j)/(s + b)` in mode j. b is a round
        number that puts every `-a_j`, which a closed-loop pole approaches, well into the left half plane.
        """
        change, a0_inverse = (
            self._compute_required_change(intercepts),
            invert_or_nan(self._lag.coefficients[0]),
        )
        residue = snap_to_decimals(change @ a0_inverse, np.abs(change) @ np.abs(a0_inverse))
        shifts = np.linalg.eigvals(residue)
        bandwidth = np.abs(self.design.plant.g.poles.values).mean() or np.abs(shifts).max() or 1.0
        corner = round_significant(max(bandwidth, -0.2 * shifts.real.min()) - min(shifts.real.min(), 0), 2)
        lag = ONE / (Expression.from_variable("s") + Expression.from_number(corner))
        factor = _sum_weighted_matrices([(np.eye(len(change)), ONE), (residue, lag)])
        return self.design.with_k1(multiply_matrices(factor, self.design.require_k1()))

    def _compute_required_change(self, intercepts: Complex) -> Real:
        """Return `k A0 dN`, where dN gives the diagonal blocks of N the eigenvalues `intercepts`."""
        spaces = self._spaces
        if not all(space.is_complete for space in spaces):
            raise MulconError(
                "intercepts need A0^-1 K1 K2 to have a complete set of eigenvectors at high frequency",
                "Change one loop's gain a little.",
            )
        _require_conjugate_intercepts(
            [space.value for space in spaces for _ in range(space.multiplicity)], intercepts
        )
        groups = np.split(intercepts, np.cumsum([space.multiplicity for space in spaces])[:-1])
        target = sum((space.right * group) @ space.left for space, group in zip(spaces, groups))
        current = sum(space.projector @ self._terms.n @ space.projector for space in spaces)
        scale = self._lag.order * self._lag.coefficients[0]
        return snap_to_decimals(
            scale @ np.real(target - current), np.abs(scale) @ (np.abs(target) + np.abs(current))
        )

    @suppress_fp_warnings
    def assign_by_constant(self, intercepts: Complex) -> DesignState:
        """Return the design with these `intercepts`, which must keep their sum, by a constant K1 (result 4).

        `K1 K2 P = A0 V diag(l) V^-1`, where the diagonal of `V^-1 N V` holds the intercepts. Eigenvalues
        that are not distinct are first spread, by factors of two.
        """
        design = self.design
        for i, controller in enumerate(design.controller.k2, 1):
            if controller.shape.variable:
                raise MulconError(
                    f"a constant K1 requires P controllers; loop {i} is {controller.kind.upper()}",
                    "Use 'loop I p KP', or 'by dyadic'.",
                )
        a0 = self._lag.coefficients[0]
        if any(entry.variable for row in design.require_k1() for entry in row):
            return InterceptPlacement(design.with_k1(build_constant_matrix(a0))).assign_by_constant(
                intercepts
            )
        values, vectors = self._choose_distinct_modes()
        _require_conjugate_intercepts(values.tolist(), intercepts)
        total = float(np.trace(self._terms.n))
        if abs(intercepts.sum() - total) > NEGLIGIBLE_RATIO * max(np.abs(intercepts).sum(), abs(total)):
            raise MulconError(
                f"the intercepts must add up to {total:.8g}, not {intercepts.sum().real:.8g}",
                "No constant K1 changes their sum. Keep it, or use 'by minor' or 'by dyadic'.",
            )
        vectors = _find_basis_with_diagonal(self._terms.n, vectors, intercepts)
        m = ((vectors * values) @ np.linalg.inv(vectors)).real
        return design.with_k1(build_constant_matrix(a0 @ m / (design.loop.gains * design.loop.post)))

    def _choose_distinct_modes(self) -> tuple[Complex, Complex]:
        """Return the eigenvalues and eigenvectors of M if distinct, or else those of a spread diagonal."""
        spaces, size = self._spaces, self.design.size
        if self.has_distinct_eigenvalues:
            return np.array([space.value for space in spaces]), np.hstack([space.right for space in spaces])
        values = np.mean([abs(space.value) for space in spaces]) * 2.0 ** np.arange(size)[::-1]
        return values + 0j, np.eye(size, dtype=complex)


def _require_conjugate_intercepts(eigenvalues: list[complex], intercepts: Complex) -> None:
    """Raise `MulconError` unless `intercepts` are conjugate where `eigenvalues` are, as a real K needs."""
    for i, (eigenvalue, intercept) in enumerate(zip(eigenvalues, intercepts.tolist()), 1):
        if not eigenvalue.imag and intercept.imag:
            raise MulconError(f"eigenvalue {i} is real, so its intercept must be real too, not {intercept:g}")
    for i, j in _list_conjugate_pairs(eigenvalues):
        if intercepts[j] != intercepts[i].conjugate():
            raise MulconError(
                f"eigenvalues {i + 1} and {j + 1} are conjugates, so their intercepts must be too",
                "Give them one real value, or a pair such as -1+2j and -1-2j.",
            )


def _find_basis_with_diagonal(n: Real, vectors: Complex, diagonal: Complex) -> Complex:
    """Return a V, real or in conjugate pairs like `vectors`, for which `V^-1 n V` has this `diagonal`.

    The paper's proof builds one by shears, which may be far from normal. Newton's method with minimum-norm
    steps, from `vectors` and from a few perturbations of them, finds one that is well conditioned.
    """
    diagonal = diagonal + (np.trace(n) - diagonal.sum()) / len(n)
    rng, real_basis = np.random.default_rng(0), vectors.real + vectors.imag
    solutions = []
    for spread in np.linspace(0, 1, _NEWTON_START_COUNT):
        # Mixing the real and imaginary parts by a real matrix keeps the conjugate pairs.
        mixing = np.eye(len(n)) + spread * rng.normal(size=n.shape)
        start = real_basis @ mixing @ np.linalg.solve(real_basis, vectors)
        if (solution := _solve_for_diagonal(n, start + 0j, diagonal)) is not None:
            solutions.append(solution)
    if not solutions:
        raise MulconError(
            "no constant K1 gives these intercepts",
            "If A0^-1 (A1 + H1) is a multiple of I, none can move them. Use 'by minor' or 'by dyadic'.",
        )
    conditions = [np.linalg.cond(v / np.linalg.norm(v, axis=0)) for v in solutions]
    return next(v for v, condition in zip(solutions, conditions) if condition <= 2 * min(conditions))


def _solve_for_diagonal(n: Real, vectors: Complex, diagonal: Complex) -> Complex | None:
    """Return the V with this `diagonal` of `V^-1 n V`, by Newton's method from `vectors`; None on failure.

    To first order, `V (I + X)` changes the diagonal of `B = V^-1 N V` by that of `B X - X B`.
    """
    identity, scale = np.eye(len(n)), max(np.abs(diagonal).max(), np.abs(np.linalg.eigvals(n)).max())
    for _ in range(_MAX_NEWTON_STEPS):
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        b = invert_or_nan(vectors) @ n @ vectors
        if not np.isfinite(b).all():
            return None
        if np.abs(residual := diagonal - np.diag(b)).max() <= ROUND_OFF * scale:
            return vectors
        jacobian = b[:, :, None] * identity[:, None, :] - identity[:, :, None] * b.T[:, None, :]
        step = np.linalg.lstsq(jacobian.reshape(len(n), -1), residual, rcond=_RANK_TOLERANCE)[0].reshape(
            n.shape
        )
        vectors = vectors @ (identity + step / max(1, 2 * np.linalg.norm(step, 2)))
    return None
