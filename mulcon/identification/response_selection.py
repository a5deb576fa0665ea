"""The simplest pole-zero model with dead time that one entry of a frequency response supports.

Forward selection adds poles at significant peaks of the residual, relocates them by vector fitting and
refines the result. Backward elimination then removes poles and zeros while an information criterion falls.
The search is local. If it misses a mode, the error bound is wider and the design more cautious.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mulcon.errors import MulconError
from mulcon.identification.response_model import (
    MAX_POLE_RATIO,
    MIN_DAMPING,
    NO_ROOTS,
    EntryData,
    PoleZeroModel,
    compute_response_cost,
    compute_variance_inflation,
    count_conjugate_roots,
    fit_gain,
    refine_response_model,
)
from mulcon.numerics.arrays import Complex, Real
from mulcon.numerics.tolerances import NEGLIGIBLE_RATIO, ROUND_OFF, TINY
from mulcon.progress import checkpoint

MAX_RESPONSE_ORDER = 100

#: The penalty for a parameter is the greater of these multiples of log(n) and of n, for n real data.
#: The first is 1 in Schwarz's criterion. The second keeps long data from resolving every systematic error.
_LOG_PENALTY, _LINEAR_PENALTY = 1.5, 0.003
#: The greatest lag-one correlation of the noise that is allowed for, and the least effect that matters.
_MAX_CORRELATION, _MIN_INFLATION = 0.8, 1.5
#: A zero counts as this many parameters, so that a lag is preferred where both fit alike.
_ZERO_PENALTY = 1.3
#: A peak of the residual is significant if its energy is this multiple of the variance of the noise.
_MIN_PEAK_SCORE = 9.0
_MAX_NEW_PAIRS, _MAX_STALLED_ROUNDS, _MAX_ROUNDS = 8, 2, 30
#: Above this mean weighted squared error a model is far from the noise, and its dead time is not trusted.
_POOR_COST = 3.0
#: The number of reductions that are refined without success before elimination ends.
_MAX_FAILED_REDUCTIONS = 8
_BRIEF_ITERATIONS, _FULL_ITERATIONS = 5, 30
#: With a given order, a relative misfit above this lowers the weight of its frequency.
_OUTLIER_MISFIT = 0.2
#: With a given order, errors are absolute below this fraction of the low-frequency asymptote.
_ROLL_OFF = 0.3

_MAX_VECTOR_FIT_ITERATIONS = 4
#: The iteration ends when it leaves more than this fraction of the error.
_STAGNATION = 0.9


class ModelSelection:
    """The search for one entry. `data` is reweighted as the models improve."""

    def __init__(self, data: EntryData, integrators: int, max_unstable: int) -> None:
        """Prepare to fit `data`, starting with `integrators`, and allowing `max_unstable` unstable poles."""
        self.data, self._integrators, self._max_unstable = data, max(integrators, 0), max_unstable
        #: Correlated noise has fewer independent values than points, so each parameter costs more.
        self._penalty_factor = 1.0
        slopes = data.estimate_delays()
        # Poles can imitate missing dead time, but only unstable ones can cancel an excess.
        delays = sorted({max(slope - lag / top, 0.0) for (slope, top), lag in product(slopes, (0.5, 3))})
        gaps = np.diff(delays, prepend=-np.inf) * max(top for _, top in slopes)
        self._initial_delays = [delay for delay, gap in zip(delays, gaps) if gap > 0.5]

    def select_model(self) -> PoleZeroModel:
        """Return the model with the least criterion that is found. Its gain is zero for pure noise."""
        model = self._eliminate_roots(self._select_forward())
        for _ in range(_MAX_STALLED_ROUNDS):
            # With fewer redundant roots, a weak mode stands out and vector fitting is better conditioned.
            if not len(self._find_peaks(model)[0]) or model.order + 2 > self._max_order:
                break
            candidate = self._eliminate_roots(self._add_poles(model, self._max_order))
            if not self._compute_score(candidate) < self._compute_score(model) - 1:
                break
            model = candidate
        model = self._remove_outlier_modes(model)
        if (inflation := compute_variance_inflation(self.data, model, _MAX_CORRELATION)) > _MIN_INFLATION:
            self._penalty_factor = inflation
            model = self._eliminate_roots(model)
        zero = PoleZeroModel(0.0, NO_ROOTS, NO_ROOTS, 0.0)
        return min(zero, self._finalize_model(model), key=self._compute_score)

    def select_with_order(self, reference: PoleZeroModel, order: int) -> PoleZeroModel:
        """Return the best model with `order` poles, given the `reference` that `select_model` returned."""
        model = reference if reference.gain else self._add_poles(self._create_start(), order)
        if model.order > order:
            model = self._reduce_to_order(model, order)
        while model.order + 2 <= order and len(self._find_peaks(model)[0]):
            model = self._add_poles(model, order)
        model = self._finalize_model(self._eliminate_roots(model, is_order_fixed=True))
        return self._pad_to_order(model, order) if model.order < order else model

    @property
    def _max_order(self) -> int:
        """The largest number of poles to try: one for every two data points, up to `MAX_RESPONSE_ORDER`."""
        return min(MAX_RESPONSE_ORDER, len(self.data.s) // 2)

    def _compute_cost(self, model: PoleZeroModel) -> float:
        """Return the weighted sum of squared errors of `model` on the data."""
        return compute_response_cost(self.data, model.evaluate(self.data.s))

    def _get_penalty(self, model: PoleZeroModel) -> float:
        """Return the criterion's term for the parameters of `model`, with a small-sample correction."""
        size = 2 * len(self.data.s)
        count = 1 + model.order + _ZERO_PENALTY * count_conjugate_roots(model.zeros) if model.gain else 0
        weight = max(_LOG_PENALTY * np.log(size), _LINEAR_PENALTY * size)
        return float(self._penalty_factor * weight * count * size / max(size - count - 2, 1))

    def _compute_score(self, model: PoleZeroModel, cost: float | None = None) -> float:
        """Return the information criterion of `model`, whose `cost` may be known already."""
        cost = self._compute_cost(model) if cost is None else cost
        return float(2 * len(self.data.s) * np.log(cost)) + self._get_penalty(model)

    def _get_target_cost(self, model: PoleZeroModel, score: float) -> float:
        """Return the cost at which `model` would have this `score`."""
        return float(np.exp((score - self._get_penalty(model)) / (2 * len(self.data.s))))

    def _create_start(self) -> PoleZeroModel:
        """Return the initial model: zero gain, no roots, and the initial dead time and integrators."""
        return PoleZeroModel(0.0, NO_ROOTS, NO_ROOTS, self._initial_delays[0], self._integrators)

    def _select_forward(self) -> PoleZeroModel:
        """Return the best model of a sequence of increasing order."""
        best = model = self._add_poles(self._create_start(), self._max_order)
        stalled_rounds = 0
        for _ in range(_MAX_ROUNDS):
            is_poor = self._compute_cost(best) > _POOR_COST * len(self.data.s)
            if model.order + 2 > self._max_order or stalled_rounds >= _MAX_STALLED_ROUNDS + is_poor:
                break
            model = self._add_poles(model, self._max_order)
            stalled_rounds += 1
            if self._compute_score(model) < self._compute_score(best):
                best, stalled_rounds = model, 0
                self.data = self.data.update_weights(best.evaluate(self.data.s))
            if not len(self._find_peaks(best)[0]):
                break
            if not stalled_rounds:
                best = model = self._eliminate_roots(model, max_failures=0)
        return best

    def _add_poles(self, model: PoleZeroModel, max_order: int) -> PoleZeroModel:
        """Return a refined model with the poles of `model` and some more, up to `max_order` in all."""
        checkpoint(f"fitting: order {model.order}")
        significant, strongest = self._find_peaks(model)
        pair_count = min((max_order - model.order) // 2, 1 + model.order // 2, _MAX_NEW_PAIRS)
        added = (significant if len(significant) else strongest)[:pair_count]
        added = added if pair_count else -np.abs(strongest)
        start = replace(model, poles=np.append(model.poles, added), integrators=max(model.integrators, 0))
        delays = [model.delay] if model.gain else []
        if not model.gain or self._compute_cost(model) > _POOR_COST * len(self.data.s):
            gaps = np.abs(np.array(self._initial_delays) - model.delay) * self.data.w[-1]
            delays += [delay for delay, gap in zip(self._initial_delays, gaps) if gap > 1 or not model.gain]
        fits = [
            _run_vector_fit(self.data, replace(start, delay=delay), self._max_unstable) for delay in delays
        ]
        fits.sort(key=lambda fit: fit[1])
        # The worst candidate is dropped, but never the shortest: a low order can favour too long a dead time.
        if model.order and fits[-1][0].delay in self._initial_delays[1:]:
            self._initial_delays.remove(fits[-1][0].delay)
        return self._refine_model(fits[0][0], _BRIEF_ITERATIONS)

    def _refine_model(
        self, model: PoleZeroModel, max_iterations: int, target: float = np.inf
    ) -> PoleZeroModel:
        """Return `model` after at most `max_iterations` least-squares steps towards the cost `target`."""
        return refine_response_model(self.data, model, max_iterations, target)

    def _find_peaks(self, model: PoleZeroModel) -> tuple[Complex, Complex]:
        """Return poles at the significant peaks of the residual of `model`, and one at its strongest peak.

        The matched filter is a moving sum of each power-of-two width, which also gives the pole's damping.
        """
        data, size = self.data, len(self.data.s)
        residuals = (data.values - model.evaluate(data.s)) * data.weights * np.exp(data.s * model.delay)
        variance = max(float(np.median(np.abs(np.diff(residuals)) ** 2) / (2 * np.log(2))), 0.05)
        sums = np.append(0, np.cumsum(residuals))
        widths = 2 ** np.arange(int(np.log2(size)))
        starts = np.concatenate(
            [np.arange(0, size - width + 1, max(width // 4, 1)) for width in widths.tolist()]
        )
        stops = starts + widths[np.cumsum(starts == 0) - 1]
        scores = np.abs(sums[stops] - sums[starts]) ** 2 / (stops - starts) / variance
        poles, threshold = list[complex](), _MIN_PEAK_SCORE
        significant_count = 0
        while len(poles) < _MAX_NEW_PAIRS and (scores.max() > threshold or not poles):
            peak = scores.argmax()
            significant_count += scores[peak] > threshold
            low, high = data.w[max(starts[peak] - 1, 0)], data.w[min(stops[peak], size - 1)]
            centre = np.sqrt(low * high)
            poles.append(complex(-min((high - low) / 4, centre), centre))
            scores[(starts <= stops[peak]) & (stops >= starts[peak])] = 0
        return np.array(poles[:significant_count], complex), np.array(poles[:1])

    def _eliminate_roots(
        self, model: PoleZeroModel, max_failures: int = _MAX_FAILED_REDUCTIONS, is_order_fixed: bool = False
    ) -> PoleZeroModel:
        """Return `model` after every reduction that lowers the criterion, directly or once refined."""
        score, is_refined = self._compute_score(model), max_failures == 0
        while True:
            checkpoint(f"fitting: simplifying order {model.order}")
            ranked = [
                (self._compute_score(reduced, cost), reduced)
                for reduced, cost in self._iter_reductions(model)
                if not is_order_fixed or reduced.order == model.order
            ]
            ranked.sort(key=lambda candidate: candidate[0])
            if ranked and ranked[0][0] < score:
                (score, model), is_refined = ranked[0], max_failures == 0
                continue
            if not is_refined:
                model, is_refined = self._refine_model(model, _BRIEF_ITERATIONS), True
                score = self._compute_score(model)
                continue
            for _, reduced in ranked[:max_failures]:
                refined = self._refine_model(reduced, _FULL_ITERATIONS, self._get_target_cost(reduced, score))
                if (refined_score := self._compute_score(refined)) < score:
                    model, score = refined, refined_score
                    break
            else:
                return model

    def _iter_reductions(self, model: PoleZeroModel) -> Iterator[tuple[PoleZeroModel, float]]:
        """Yield each proper model that is simpler than `model`, with its gain refitted, and its cost."""
        s, response = self.data.s, model.evaluate(self.data.s)
        max_pole = max(MAX_POLE_RATIO * self.data.w[-1], np.abs(model.poles).max(initial=0))
        for change in _iter_changes(model, self.data.w[0]):
            removed_zeros, removed_poles, added_zeros, added_poles, integrators = change
            ratio, lag = response / s**integrators, 0.0
            for roots, exponent in (
                (model.zeros[list(removed_zeros)], -1),
                (model.poles[list(removed_poles)], 1),
                (np.array(added_zeros), 1),
                (np.array(added_poles), -1),
            ):
                for time in (-1 / roots).tolist():
                    factor = 1 + s * (2 * time.real + abs(time) ** 2 * s) if time.imag else 1 + time.real * s
                    ratio = ratio * factor if exponent > 0 else ratio / factor
                    lag += exponent * time.real * (2 if time.imag else 1)
            reduced = PoleZeroModel(
                model.gain,
                np.append(np.delete(model.zeros, removed_zeros), added_zeros),
                np.append(np.delete(model.poles, removed_poles), added_poles),
                model.delay,
                model.integrators + integrators,
            )
            if reduced.relative_degree < 0 or np.abs(added_poles).max(initial=0) > max_pole:
                continue
            # Dead time replaces the phase lag of removed roots that are above the data.
            delay = max(model.delay + lag, 0.0)
            delayed = fit_gain(
                self.data, replace(reduced, delay=delay), ratio * np.exp((model.delay - delay) * s)
            )
            yield min(fit_gain(self.data, reduced, ratio), delayed, key=lambda fit: fit[1])

    def _remove_outlier_modes(self, model: PoleZeroModel) -> PoleZeroModel:
        """Return `model` without the resonances that only one point supports, such as mains interference.

        That point loses its weight in the fit. The error bound still covers it.
        """
        for pole in model.poles[model.poles.imag > 0].tolist():
            data, pole_index = self.data, np.abs(model.poles - pole).argmin()
            point = np.abs(data.w - pole.imag).argmin()
            if not model.zeros.imag.any() or abs(pole.real) > np.gradient(data.w)[point] / 4:
                continue
            zero_index = np.where(model.zeros.imag > 0, np.abs(model.zeros - pole), np.inf).argmin()
            reduced = replace(
                model, zeros=np.delete(model.zeros, zero_index), poles=np.delete(model.poles, pole_index)
            )
            self.data = replace(
                data, weights=data.weights * np.where(data.w == data.w[point], NEGLIGIBLE_RATIO, 1)
            )
            score = self._compute_score(model)
            reduced = self._refine_model(reduced, _BRIEF_ITERATIONS, self._get_target_cost(reduced, score))
            model, self.data = (reduced, self.data) if self._compute_score(reduced) < score else (model, data)
        return model

    def _reduce_to_order(self, model: PoleZeroModel, order: int) -> PoleZeroModel:
        """Return a model with `order` poles, by removing the least important roots of `model` in turn.

        Such a model cannot follow all the data. So the error counts as absolute where the response has
        rolled off, and frequencies with a large misfit lose weight and do not bias the model at the others.
        """
        data = self.data
        roll_off_level = _ROLL_OFF * data.magnitudes[0] * (data.w[0] / data.w) ** model.integrators
        magnitudes = np.hypot(data.magnitudes, roll_off_level)
        weights = 1 / np.hypot(1 / data.weights, _OUTLIER_MISFIT / 4 * magnitudes)
        self.data = data = replace(data, magnitudes=magnitudes, weights=weights)
        while model.order > order:
            checkpoint(f"fitting: reducing order {model.order}")
            fits = [
                (cost, reduced)
                for reduced, cost in self._iter_reductions(model)
                if order <= reduced.order < model.order
                and reduced.integrators == model.integrators
                and reduced.relative_degree >= min(model.relative_degree, 1)
            ]
            if not fits:
                raise MulconError(f"no proper model of order {order} was found", "Give a higher order.")
            fits.sort(key=lambda fit: fit[0])
            trial_count = 1 if model.order > order + 4 else 4
            models = [self._refine_model(reduced, _BRIEF_ITERATIONS) for _, reduced in fits[:trial_count]]
            model = min(models, key=self._compute_cost)
            misfits = np.abs(model.evaluate(data.s) - data.values) / data.magnitudes
            self.data = replace(data, weights=data.weights / np.hypot(1, misfits / _OUTLIER_MISFIT))
        return model

    def _pad_to_order(self, model: PoleZeroModel, order: int) -> PoleZeroModel:
        """Return `model` with real poles added up to `order`, all but one with a zero that cancels it.

        The residual has no peaks, so free poles would become sharp resonances that fit only the noise.
        """
        w = self.data.w
        pairs = -np.geomspace(w[0], w[-1], order - model.order + 1)[1:-1]
        poles = np.concatenate([model.poles, [-3 * w[-1]], pairs])
        padded = replace(model, zeros=np.append(model.zeros, pairs * 1.001), poles=poles)
        return self._refine_model(padded, _BRIEF_ITERATIONS)

    def _finalize_model(self, model: PoleZeroModel) -> PoleZeroModel:
        """Return `model` fully refined, and without dead time unless that is significant."""
        model = self._refine_model(model, _FULL_ITERATIONS)
        threshold = self._compute_score(model) + np.log(2 * len(self.data.s))
        target = self._get_target_cost(model, threshold)
        undelayed = refine_response_model(
            self.data, replace(model, delay=0.0), _FULL_ITERATIONS, target, True
        )
        return undelayed if self._compute_score(undelayed) < threshold else model


class _Change(NamedTuple):
    """An edit of a model's roots. Removed roots are given by index, and added ones by value."""

    removed_zeros: tuple[int, ...] = ()
    removed_poles: tuple[int, ...] = ()
    added_zeros: tuple[complex, ...] = ()
    added_poles: tuple[complex, ...] = ()
    added_integrators: int = 0


def _iter_changes(model: PoleZeroModel, min_frequency: float) -> Iterator[_Change]:
    """Yield the ways to simplify `model`, whose data start at `min_frequency`."""
    for index, added, origin_count in _iter_root_removals(model.poles, min_frequency):
        yield _Change(removed_poles=(index,), added_poles=added, added_integrators=origin_count)
    for index, added, origin_count in _iter_root_removals(model.zeros, min_frequency):
        yield _Change(removed_zeros=(index,), added_zeros=added, added_integrators=-origin_count)
    if not len(zeros := model.zeros):
        return
    if not _is_lightly_damped(zeros[fastest := int(np.abs(zeros).argmax())]):
        yield _Change(removed_zeros=(fastest,), added_poles=(-abs(zeros[fastest]),))
    for index, pole in enumerate(model.poles.tolist()):
        # The nearest zero nearly cancels the pole, or forms an all-pass factor with it.
        distances = np.abs(np.log(np.abs(zeros / pole))) + abs(
            abs(zeros.real / zeros) - abs(pole.real / pole)
        )
        for nearest in np.argsort(distances)[: 1 if _is_lightly_damped(pole) else 2].tolist():
            zero, change = complex(zeros[nearest]), _Change((nearest,), (index,))
            if zero.imag and not pole.imag:
                change = change._replace(added_zeros=(np.copysign(abs(zero**2 / pole), zero.real),))
            elif pole.imag and not zero.imag:
                change = change._replace(added_poles=(-abs(pole**2 / zero),))
            elif pole.imag and (not _is_lightly_damped(pole) or abs(pole) == np.abs(model.poles).max()):
                yield change._replace(added_zeros=(-abs(zero),), added_poles=(-abs(pole),))
            yield change


def _iter_root_removals(
    roots: Complex, min_frequency: float
) -> Iterator[tuple[int, tuple[complex, ...], int]]:
    """Yield each way to remove one of `roots`: its index, any real replacement, and the count moved to 0."""
    fastest = np.argsort(-np.abs(roots))[:3]
    for index, root in enumerate(roots.tolist()):
        if index in fastest or not root.imag:
            yield index, (), 0
        if root.imag and (index in fastest[:2] or not _is_lightly_damped(root)):
            yield index, (abs(root) ** 2 / (2 * root.real or abs(root)),), 0
        if abs(root) < min_frequency:
            yield index, (), 2 if root.imag else 1
            if root.imag:
                yield index, (2 * root.real or -abs(root),), 1


def _is_lightly_damped(root: complex) -> bool:
    """Return whether `root` has a damping ratio below 0.3."""
    return abs(root.real) < 0.3 * abs(root)


def _run_vector_fit(data: EntryData, start: PoleZeroModel, max_unstable: int) -> tuple[PoleZeroModel, float]:
    """Return the best biproper model found from the poles of `start`, and its cost on `data`.

    It has the dead time and the integrators of `start`, and at most `max_unstable` unstable poles.

    The method is relaxed vector fitting (Gustavsen and Semlyen 1999; Gustavsen 2006). Each iteration fits
    `sigma G` and `sigma` by partial fractions over the current poles, which is a linear problem. The zeros of
    sigma are the next poles.
    """
    known_factor = np.exp(-start.delay * data.s) / data.s**start.integrators
    values, weights = data.values / known_factor, data.weights * np.abs(known_factor)
    poles, candidates = _separate_poles(start.poles), []
    for _ in range(_MAX_VECTOR_FIT_ITERATIONS):
        basis, size = _evaluate_basis(poles, data.s), count_conjugate_roots(poles) + 1
        columns = np.empty((2 * size, len(values)), complex)
        np.multiply(basis, weights, out=columns[:size])
        np.multiply(basis[::-1], values * weights, out=columns[size:])
        triangle = _compute_qr_triangle(columns.view(float).T)
        scales = np.linalg.norm(triangle, axis=0) + TINY
        # The last row of the basis is constant, so column `size` is the weighted data.
        scaled = triangle[:size, :size] / scales[:size]
        residues = np.linalg.lstsq(scaled, triangle[:size, size], ROUND_OFF)[0] / scales[:size]
        error = np.linalg.norm((residues @ basis - values) * weights)
        candidates.append((error, poles, residues))
        if len(candidates) > 1 and error > _STAGNATION * candidates[-2][0]:
            break
        # The relaxed constraint: the real part of sigma has a mean of 1.
        system = np.vstack([triangle[size:, size:], scales[size] * basis[::-1].real.mean(axis=1)])
        norms = np.linalg.norm(system, axis=0) + TINY
        sigma = np.linalg.lstsq(system / norms, np.eye(len(system))[-1], ROUND_OFF)[0] / norms
        poles = _separate_poles(_reflect_poles(_compute_zeros(poles, sigma[::-1], data.w), max_unstable))
    _, poles, residues = min(candidates, key=lambda candidate: candidate[0])
    model = replace(start, gain=1.0, zeros=_compute_zeros(poles, residues, data.w), poles=poles)
    return fit_gain(data, model, model.evaluate(data.s))


def _compute_qr_triangle(matrix: Real) -> Real:
    """Return R of the QR factorization of `matrix`, which is overwritten.

    LAPACK's recursive routine is three times as fast on a tall matrix as the one that `qr` calls.
    """
    factored = linalg.lapack.dgeqrt(min(32, *matrix.shape), matrix, overwrite_a=True)[0]
    return np.triu(factored[: matrix.shape[1]])


def _evaluate_basis(poles: Complex, s: Complex) -> Complex:
    """Return the partial fractions with real coefficients and then a constant, as [function, point].

    A pair has two rows, `1/(s - p) + 1/(s - p*)` and `j/(s - p) - j/(s - p*)`, the second after all poles.
    """
    is_pair = poles.imag != 0
    fractions, conjugates = 1 / (s - poles[:, None]), 1 / (s - poles[is_pair, None].conj())
    differences = 1j * (fractions[is_pair] - conjugates)
    fractions[is_pair] += conjugates
    return np.vstack([fractions, differences, np.ones(len(s))])


def _compute_zeros(poles: Complex, coefficients: Real, w: Real) -> Complex:
    """Return the zeros of the sum of the basis over `poles` with these `coefficients`.

    They are the finite eigenvalues of the system pencil. Any far outside the frequencies `w` are moved in.
    """
    pairs, count = np.flatnonzero(poles.imag), count_conjugate_roots(poles)
    partners, moduli = np.arange(len(poles), count), np.abs(np.append(poles, poles[pairs]))
    pencil = np.diag(np.concatenate([poles.real, poles[pairs].real, [0]]))
    pencil[pairs, partners], pencil[partners, pairs] = poles[pairs].imag, -poles[pairs].imag
    pencil[: len(poles), -1] = np.where(poles.imag, 2, 1) * np.sqrt(moduli[: len(poles)])
    pencil[-1] = coefficients / np.append(np.sqrt(moduli), 1)
    pencil[-1] /= np.abs(pencil[-1]).max() + TINY
    zeros = linalg.eigvals(pencil, np.diag(np.append(np.ones(count), 0)), check_finite=False)
    zeros = np.where(np.isfinite(zeros), zeros, -1 / TINY)
    zeros = zeros[np.argsort(np.abs(zeros))[:count]]
    zeros = np.where(zeros[zeros.imag >= 0] == 0, -TINY, zeros[zeros.imag >= 0])
    return np.asarray(zeros / np.abs(zeros) * np.clip(np.abs(zeros), 1e-3 * w[0], 1e3 * w[-1]), complex)


def _reflect_poles(poles: Complex, max_unstable: int) -> Complex:
    """Return `poles` in the left half-plane, except up to `max_unstable` that most affect the slow phase."""
    reflected = -np.maximum(np.abs(poles.real), MIN_DAMPING * np.abs(poles)) + 1j * poles.imag
    for index in np.argsort(-(1 / poles).real):
        if poles[index].real > 0 and (count := count_conjugate_roots(poles[[index]])) <= max_unstable:
            reflected[index], max_unstable = poles[index], max_unstable - count
    return reflected


def _separate_poles(poles: Complex) -> Complex:
    """Return `poles` with any repeated one displaced, as equal poles would make the basis singular."""
    is_repeat = np.tril(np.abs(poles[:, None] - poles) < NEGLIGIBLE_RATIO * np.abs(poles), -1)
    return np.asarray(poles * 1.1 ** is_repeat.sum(axis=1))
