"""The selection of one output's model, by a local search from several starting points.

The search changes one pole, zero, mode or noise model at a time, so its minimum is a local one.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from mulcon.identification.noise_model import NoiseModel, compute_correlation_length, rank_noise_models
from mulcon.identification.prediction_error import (
    OutputFit,
    OutputStructure,
    SeparableFit,
    TermFit,
    TermProblem,
)
from mulcon.identification.record import OutputData
from mulcon.identification.structures import (
    StructureRules,
    TermGrid,
    add_term_lag,
    compute_structure_penalty,
    is_nearly_integrating,
    iter_output_variants,
    iter_term_extensions,
    iter_term_neighbours,
    make_integrating,
)
from mulcon.identification.terms import InputTerm, PoleSection
from mulcon.numerics.tolerances import DISPLAY_TOLERANCE

#: In deviance: the tolerances of trial fits and of the final fit, and the least gain that counts as a change.
_TRIAL_TOLERANCE, _FINAL_TOLERANCE, _MIN_GAIN = 0.5, 0.02, 1.0
_MAX_ROUNDS = 12
#: A trial that gains this deviance per row is adopted without trying the rest.
_DECISIVE_GAIN = 0.03
#: A part is tried again once changes to the others have reduced the variance by this ratio.
_MATERIAL_VARIANCE_RATIO = 0.85
#: The output error counts in a score as this many independent rows.
_OUTPUT_ERROR_WEIGHT = 5.0

#: Starting values come from about this many rows.
_MAX_START_ROWS = 1000
#: However smooth the output errors are, they count as at least this many independent values.
_MIN_INDEPENDENT_ROWS = 40
#: Before there is a noise model, fits stop at this gain in deviance per row.
_ROUGH_TOLERANCE = 0.01
#: The variance of the differences of white noise is twice its own.
_MIN_WHITE_ROUGHNESS = 1.5
#: A larger output error, relative to the variance of the output, is more likely noise than misfit.
_MAX_MISFIT_VARIANCE = 0.05
#: Starting noise models: white, and a random walk plus white noise.
_WHITE, _DRIFTING = NoiseModel(), NoiseModel(ma=(-0.7,), is_integrated=True)
#: The plant may be unstable if a stable model leaves this fraction of the variance. An unstable start is then
#: pursued even if its score is worse by this much for each row.
_MAX_STABLE_ERROR, _UNSTABLE_ALLOWANCE = 0.6, 0.5


def compute_fit_score(fit: SeparableFit) -> float:
    """Return the penalized deviance of `fit`. The lower it is, the better the record supports the model."""
    return fit.deviance + compute_structure_penalty(fit.data, fit.model)


def compute_output_score(fit: OutputFit) -> float:
    """Return the score of `fit`, with a prior that favours a small output error.

    Without it, noise that is integrated twice would explain any smooth record as well as its inputs do.
    """
    return compute_fit_score(fit) + _OUTPUT_ERROR_WEIGHT * log(fit.output_errors.var() + DISPLAY_TOLERANCE**2)


class AlternativeFit(NamedTuple):
    """A fit that the record does not rule out, and the amount by which its score exceeds the best."""

    fit: SeparableFit
    excess: float


@dataclass(eq=False)
class StructureSearch:
    """A local search over structures. It keeps the best fit, and the others that are nearly as good."""

    best: OutputFit
    rules: StructureRules
    #: For each input's index, trial fits with another term there that the record does not rule out.
    term_alternatives: dict[int, list[AlternativeFit]] = field(default_factory=dict)
    #: Fits with another noise model, drift or initial state that the record does not rule out.
    output_alternatives: list[AlternativeFit] = field(default_factory=list)

    def run_until_converged(self) -> StructureSearch:
        """Improve each part of the model in turn until none changes, and return this search."""
        steps: list[Callable[[], bool]] = [
            *(partial(self.improve_term, j) for j in range(len(self.best.model.terms))),
            self.improve_output,
        ]
        # A step is repeated only if it made a decisive gain, or the other steps have since made a large one.
        last_variances = [inf] * len(steps)
        for index, step in list(enumerate(steps)) * _MAX_ROUNDS:
            if self.best.variance < last_variances[index] * _MATERIAL_VARIANCE_RATIO:
                last_variances[index] = inf if step() else self.best.variance
        self.best = self.best.minimize(_FINAL_TOLERANCE)
        return self

    def extend_to_data(self, data: OutputData) -> StructureSearch:
        """Return this search carried over to `data`, which has more rows. Only alternatives are retried."""
        search = StructureSearch(
            _fit_noise_model(minimize_fit_score(OutputFit(data, self.best.model))), self.rules
        )
        for index, term in enumerate(self.best.model.terms):
            alternatives = [
                alternative.fit.model.terms[index] for alternative in self.term_alternatives.get(index, [])
            ]
            search.improve_term(index, alternatives if term else None)
        search.best = search.best.minimize(_FINAL_TOLERANCE)
        return search

    @property
    def _alternative_margin(self) -> float:
        """The score difference within which a structure stays an alternative: one parameter's penalty."""
        return (log(len(self.best.data.t)) + _MIN_GAIN) * self.best.data.correlation_length

    @property
    def _decisive_gain(self) -> float:
        """The score improvement above which a trial is accepted without trying the remaining ones."""
        return _DECISIVE_GAIN * len(self.best.data.t) + self._alternative_margin

    def _keep_if_better(self, fit: OutputFit) -> bool:
        """Keep `fit` if it is better than the best. Return whether the gain is worth another round."""
        gain = compute_output_score(self.best) - compute_output_score(fit)
        if gain > 0:
            self.best = fit
        return gain > _MIN_GAIN

    def improve_term(self, index: int, starts: Iterable[InputTerm | None] | None = None) -> bool:
        """Refit the term at `index` from `starts` or its neighbours. Return whether to run another round."""
        problem = TermProblem(self.best, index)
        current = TermFit(problem, self.best.model.terms[index])
        trials, current_score = [], compute_fit_score(current)
        best_score = current_score
        for term in dict.fromkeys(self._iter_starts(problem, current) if starts is None else starts):
            if self.rules.allows_term(index, term):
                trial = minimize_fit_score(TermFit(problem, term), best_score + self._alternative_margin)
                best_score = min(best_score, compute_fit_score(trial))
                trials.append(trial)
                if compute_fit_score(trial) < current_score - self._decisive_gain and self._try_term(trial):
                    self.term_alternatives.pop(index, None)
                    return True
        trials.sort(key=compute_fit_score)
        improvements = (trial for trial in trials[:2] if compute_fit_score(trial) < current_score - _MIN_GAIN)
        winner = next((trial for trial in improvements if self._try_term(trial)), current)
        others = [trial for trial in (current, *trials) if trial is not winner]
        self.term_alternatives[index] = self._find_alternatives(others, compute_fit_score(winner))
        return winner is not current and not _is_small_extension(winner.term, current.term)

    def _try_term(self, trial: TermFit) -> bool:
        """Return whether the term of `trial` improves the whole model, at once or after a refit."""
        fit = OutputFit(trial.data, trial.model)
        return self._keep_if_better(fit) or self._keep_if_better(
            minimize_fit_score(fit, compute_fit_score(self.best))
        )

    def _iter_starts(self, problem: TermProblem, current: TermFit) -> Iterator[InputTerm | None]:
        """Yield starting values for the term of `problem`: none, neighbours of `current`, and grid points."""
        term, data, grid = current.term, current.data, TermGrid(problem)
        unstable = self.best.model.unstable
        if term:
            yield None
            yield from iter_term_neighbours(term, partial(grid.find_modes, current), data)
        templates = [InputTerm(unstable=unstable), InputTerm()] if unstable else [InputTerm()]
        if self.rules.order == "integrating":
            templates = [InputTerm(is_integrating=True)]
        for template in templates if not term or term.order <= 1 else ():
            for start in grid.find_terms(template):
                if not (term and _is_similar(start, term)):
                    yield start

    def improve_output(self) -> bool:
        """Try other noise, drift, initial state and integrators. Return whether to run another round."""
        self._keep_if_better(minimize_fit_score(self.best))
        start, trials = self.best, []
        for fit in self._iter_output_starts():
            trials.append(minimize_fit_score(fit, compute_fit_score(self.best) + self._alternative_margin))
            self._keep_if_better(trials[-1])
        others = [fit for fit in (start, *trials) if fit is not self.best]
        self.output_alternatives = self._find_alternatives(others, compute_fit_score(self.best))
        return compute_fit_score(self.best) < compute_fit_score(start) - self._decisive_gain

    def _iter_output_starts(self) -> Iterator[OutputFit]:
        """Yield the best fit so far with other noise, drift or initial state, or with integrators."""
        data, structure = self.best.data, self.best.model.noise.structure
        noises = _list_noise_candidates(self.best)
        for noise in dict.fromkeys([*noises[:2], *[noise for noise in noises if noise.is_integrated][:1]]):
            if noise.structure != structure:
                yield OutputFit(data, self.best.model._replace(noise=noise))
        for model in iter_output_variants(self.best.model, data, self.rules):
            yield _choose_noise_model(OutputFit(data, model))

    def _find_alternatives(self, fits: Iterable[SeparableFit], best_score: float) -> list[AlternativeFit]:
        """Return those of `fits` whose score is close enough to `best_score` not to be ruled out."""
        excesses = ((fit, compute_fit_score(fit) - best_score) for fit in fits)
        length = self.best.data.correlation_length
        return [
            AlternativeFit(fit, excess / length)
            for fit, excess in excesses
            if excess < self._alternative_margin
        ]


def minimize_fit_score[Fit: SeparableFit](fit: Fit, target_score: float = inf) -> Fit:
    """Return `fit` at a local minimum, or short of it once its score is unlikely to reach `target_score`."""
    return fit.minimize(_TRIAL_TOLERANCE, target_score - compute_structure_penalty(fit.data, fit.model))


def _is_small_extension(term: InputTerm | None, previous: InputTerm | None) -> bool:
    """Return whether `term`, which won by a small margin, is `previous` with more poles or zeros."""
    return bool(term and previous and term.order + term.zero_count > previous.order + previous.zero_count)


def _is_similar(start: InputTerm, term: InputTerm) -> bool:
    """Return whether minimizing from `start` would probably lead back to `term`."""
    if (start.unstable, start.order > 0) != (term.unstable, term.order > 0):
        return False
    lag = term.total_lag
    is_near = abs(start.delay - term.delay) <= 1 + lag / 2
    return is_near and 1 / 4 < (start.total_lag + 1) / (lag + 1) < 4


def _list_noise_candidates(fit: OutputFit) -> list[NoiseModel]:
    """Return noise models for `fit`, best first; only white noise if its `correlation_length` exceeds 1."""
    if fit.data.correlation_length > 1:
        return [NoiseModel()]
    return rank_noise_models(fit.output_errors, fit.data.has_feedback)


def _choose_noise_model(fit: OutputFit) -> OutputFit:
    """Return `fit`, or a copy with the noise model that suits its output errors if that is better."""
    noise = _list_noise_candidates(fit)[0]
    if noise == fit.model.noise:
        return fit
    return min(fit, OutputFit(fit.data, fit.model._replace(noise=noise)), key=compute_fit_score)


def _fit_noise_model(fit: OutputFit) -> OutputFit:
    """Return `fit` minimized with the noise model that suits it."""
    return minimize_fit_score(_choose_noise_model(fit))


def _fit_from_grid(
    data: OutputData, rules: StructureRules, noise: NoiseModel, template: InputTerm
) -> OutputFit:
    """Fit `template` with one more lag to each input, starting from the best points of a grid."""
    has_initial_state = not data.appears_at_rest and len(data.initial_times) > 0
    first_term = template.with_sections((max(data.duration / 30, 1),)) if not template.order else template
    model = OutputStructure((first_term,) * len(data.inputs), noise, bool(rules.drift), has_initial_state)
    for index in range(len(data.inputs)):
        grid = TermGrid(TermProblem(OutputFit(data, model), index))
        plain, lagged = grid.find_terms(template)
        model = model.with_term(index, lagged)
        if template.order:
            fits = [OutputFit(data, model), OutputFit(data, model.with_term(index, plain))]
            model = min(fits, key=compute_fit_score).model
    return OutputFit(data, model).minimize(_ROUGH_TOLERANCE * len(data.t))


def _find_initial_model(data: OutputData, rules: StructureRules) -> OutputStructure:
    """Return the best stable model of low order for `data` within `rules`, from a grid search."""
    stationary, drifting = (_fit_from_grid(data, rules, noise, InputTerm()) for noise in (_WHITE, _DRIFTING))
    starts = [_reduce_output_error(stationary, rules), drifting]
    if rules.drift is None:
        starts.append(OutputFit(data, drifting.model._replace(has_drift=True)))
    return min(map(_choose_noise_model, starts), key=compute_output_score).model


def _reduce_output_error(fit: OutputFit, rules: StructureRules) -> OutputFit:
    """Return `fit`, which has white noise, with any additions that remove a large part of the output error.

    A noise model would otherwise absorb this misfit, and hide the way to the better structure.
    """
    data = fit.data
    tolerance = _ROUGH_TOLERANCE * len(data.t)

    def iter_variants() -> Iterator[OutputStructure]:
        """Yield the changes to the whole output's model that may remove misfit."""
        yield from iter_output_variants(fit.model, data, rules)
        if fit.variance < _MAX_MISFIT_VARIANCE and all(term and term.order == 1 for term in fit.model.terms):
            # A first-order fit to a sluggish response may have put a dead time anywhere.
            undelayed = InputTerm(((data.duration / 6,), (data.duration / 30,)))
            yield fit.model._replace(terms=(undelayed,) * len(data.inputs))

    for _ in range(_MAX_ROUNDS):
        if (
            np.diff(fit.residuals).var() > _MIN_WHITE_ROUGHNESS * fit.variance
            or fit.variance < 2 * DISPLAY_TOLERANCE**2
        ):
            break
        starts: list[SeparableFit] = [OutputFit(data, model) for model in iter_variants()]
        for index, term in enumerate(fit.model.terms):
            current = TermFit(problem := TermProblem(fit, index), term)
            extensions = (
                iter_term_extensions(term, partial(TermGrid(problem).find_modes, current)) if term else ()
            )
            starts += [TermFit(problem, start) for start in extensions if rules.allows_term(index, start)]
        # The errors are correlated, so the deviance counts only for the number of independent ones.
        inflation = compute_correlation_length(fit.residuals)

        def compute_cost(model: OutputStructure, inflation: float = inflation) -> float:
            """Return the structure penalty of `model`, multiplied by `inflation`."""
            return inflation * compute_structure_penalty(data, model)

        target = fit.deviance + compute_cost(fit.model) - tolerance
        trials = [start.minimize(tolerance, target - compute_cost(start.model)) for start in starts]
        best = min([fit, *trials], key=lambda trial: trial.deviance + compute_cost(trial.model))
        refit = best if isinstance(best, OutputFit) else OutputFit(data, best.model).minimize(tolerance)
        if refit.deviance + compute_cost(refit.model) > target:
            break
        fit = refit
    return fit


def _iter_unstable_starts(
    model: OutputStructure, data: OutputData, rules: StructureRules, may_be_unstable: bool
) -> Iterator[OutputFit]:
    """Yield rough fits with an unstable pole or pair: from a grid, and by reflecting poles of `model`.

    The grid has more points if the plant `may_be_unstable`.
    """
    slow, fast = data.duration / 15, max(data.duration / 150, 2 * data.spacing)
    sections: list[PoleSection] = [(slow,), (fast,)]
    if may_be_unstable:
        sections += [(sqrt(slow * fast),), (slow / 2, 0.3), (fast, 0.3)]
    for section in sections:
        yield _fit_from_grid(data, rules, _WHITE, InputTerm(unstable=section))
    if any(is_nearly_integrating(term, data) for term in model.terms):
        unstable = (data.duration / 20,)
        terms = (
            term._replace(
                sections=term.sections[not term.is_integrating :], is_integrating=False, unstable=unstable
            )
            if is_nearly_integrating(term, data)
            else term
            for term in model.terms
        )
        yield minimize_fit_score(OutputFit(data, model._replace(terms=tuple(terms))))
    for index, term in enumerate(model.terms):
        for pair in (section for section in (term.sections if term else ()) if len(section) == 2):
            start = model.with_term(index, InputTerm(unstable=pair))._replace(noise=_WHITE)
            yield OutputFit(data, start).minimize(_ROUGH_TOLERANCE * len(data.t))


def select_model(
    data: OutputData, rules: StructureRules, warm_start: OutputStructure | None = None
) -> StructureSearch:
    """Return the search on `data` that ends with the best score. `warm_start` is a further start."""
    sample = data.sample_rows(_MAX_START_ROWS)
    initial = _fit_noise_model(OutputFit(data, _find_initial_model(sample, rules)))
    if warm_start and not warm_start.unstable:
        warm_fit = minimize_fit_score(OutputFit(data, warm_start), compute_fit_score(initial))
        initial = min(initial, warm_fit, key=compute_output_score)
    searches = [StructureSearch(initial, rules).run_until_converged()]
    stable = searches[0].best
    # Only feedback keeps an unstable plant's record bounded, but a relay's is not detected.
    may_be_unstable = float(stable.output_errors.var()) > _MAX_STABLE_ERROR or any(
        is_nearly_integrating(term, data) for term in stable.model.terms
    )
    if rules.feedback_inputs or may_be_unstable:
        start = min(
            map(_choose_noise_model, _iter_unstable_starts(stable.model, sample, rules, may_be_unstable)),
            key=compute_fit_score,
        )
        start = _choose_noise_model(OutputFit(data, start.model))
        target = compute_fit_score(initial) + _UNSTABLE_ALLOWANCE * len(data.t) * may_be_unstable
        if compute_fit_score(start := minimize_fit_score(start, target)) < target:
            searches.append(StructureSearch(start, rules).run_until_converged())
    return min(searches, key=lambda search: compute_output_score(search.best))


def select_output_error_model(fit: OutputFit, rules: StructureRules) -> StructureSearch:
    """Return a search without a noise model, from the structure of `fit` or from a grid."""
    refit = OutputFit(fit.data, fit.model._replace(noise=_WHITE)).minimize(_ROUGH_TOLERANCE * len(fit.data.t))
    length = min(compute_correlation_length(refit.residuals), len(fit.data.t) / _MIN_INDEPENDENT_ROWS)
    data = replace(fit.data, correlation_length=max(length, 1 + DISPLAY_TOLERANCE))
    grid_fit = _reduce_output_error(_fit_from_grid(fit.data, rules, _WHITE, InputTerm()), rules)
    return StructureSearch(
        min((OutputFit(data, start.model) for start in (refit, grid_fit)), key=compute_fit_score), rules
    ).run_until_converged()


def impose_order(free: OutputFit, rules: StructureRules) -> StructureSearch:
    """Return a search in which every term has `rules.order`, starting from the fit `free`."""
    model = free.model
    assert rules.order is not None
    for index, term in enumerate(free.model.terms):
        grid = TermGrid(TermProblem(free, index))
        first_order = grid.find_terms(InputTerm())[1]
        if rules.order == "integrating":
            term = term if term and term.is_integrating else make_integrating(first_order)
        else:
            if term and term.unstable and term.order > rules.order >= len(term.unstable):
                term = InputTerm(delay=term.delay + term.total_lag, unstable=term.unstable)
            elif not term or term.is_integrating or term.order > rules.order:
                term = first_order
            while term.order < rules.order:
                term = add_term_lag(term)
        model = model.with_term(index, term)
    return StructureSearch(
        _fit_noise_model(minimize_fit_score(OutputFit(free.data, model))), rules
    ).run_until_converged()
