"""The unstructured controller of a given order. It is stored as K1, with unit loop gains."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mulcon.errors import MulconError
from mulcon.model.control.elements import LoopController
from mulcon.model.design import DesignState
from mulcon.model.expressions.expression import Expression, Term, map_matrix_entries
from mulcon.model.expressions.rational import Rational
from mulcon.model.settings import TuningRequest
from mulcon.numerics.arrays import Real
from mulcon.synthesis.tuning.integral_action import WEIGHTED_KEYWORDS
from mulcon.synthesis.tuning.registry import build_constraints
from mulcon.synthesis.tuning.structures import ControllerStructure, ParameterValues, SearchBudget
from mulcon.synthesis.tuning.unstructured_starts import BriefSolver, StartGenerator

#: The starts solve a weighted problem without limits so nearly that further runs only repeat the first ones.
_WEIGHTED_RUN_COUNT = 2
#: The number of parameters above which there is only one run, and the greatest number.
_MANY_PARAMETERS, _MAX_PARAMETER_COUNT = 60, 250
#: The iterations of a run times the squared number of parameters, to which the time of each is proportional.
_ITERATION_BUDGET = 3_000_000


def build_unstructured_structure(
    design: DesignState, request: TuningRequest, solve_briefly: BriefSolver
) -> ControllerStructure:
    """Return the structure of a controller for `design` with the number of states that `request` names.

    K1 is written in s, unless sampling would then prewarp or match its entries and so change it. It is then
    written in w, which Tustin's rule converts as it is. `solve_briefly` gives a start of a lower order. Raise
    MulconError if the controller has too many parameters.
    """
    generator, (input_count, loop_count) = (
        StartGenerator(design, request, solve_briefly),
        design.plant.g.shape[::-1],
    )
    layout = generator.layout
    if (count := len(placeholder := generator.build_placeholder())) > _MAX_PARAMETER_COUNT:
        raise MulconError(
            f"a {input_count}×{loop_count} controller of order {request.order} has {count} parameters, but "
            f"at most {_MAX_PARAMETER_COUNT} can be tuned",
            "Tune a lower order, or 'pid full'.",
        )
    entries = {(i, j): layout.build_entry(i, j) for i, j in np.ndindex(input_count, loop_count)}

    def apply_values(values: ParameterValues) -> DesignState:
        """Return the design whose K1 is the controller with `values`."""
        rows = [[entries[i, j].substitute(values) for j in range(loop_count)] for i in range(input_count)]
        tuned = design.with_controller(k2=(LoopController(),) * loop_count).with_settings(request=request)
        in_s = tuned.with_controller(k1=map_matrix_entries(partial(_make_monic, variable="s"), rows))
        if in_s.exactly_sampled.tustin_equivalent.controller.k1 == in_s.controller.k1:
            return in_s
        return tuned.with_controller(k1=map_matrix_entries(partial(_make_monic, variable="w"), rows))

    def iter_starts() -> Iterator[Real]:
        """Yield the typical values of each of the generator's starts."""
        for start in generator.iter_starts():
            yield np.array([parameter.typical for parameter in start])

    is_unconstrained = request.objective in WEIGHTED_KEYWORDS and not build_constraints(request)
    budget = SearchBudget(
        max_run_count=1 if count > _MANY_PARAMETERS else _WEIGHTED_RUN_COUNT if is_unconstrained else None,
        min_run_count=_WEIGHTED_RUN_COUNT if request.objective == "mu" else 1,
        max_iteration_count=_ITERATION_BUDGET // count**2,
    )
    return ControllerStructure(
        design,
        list(range(loop_count)),
        next(generator.iter_starts(), placeholder),
        {"K1": entries},
        apply_values,
        iter_starts,
        layout.build_denominators(),
        budget=budget,
    )


def _make_monic(entry: Expression, variable: str) -> Expression:
    """Return `entry` in `variable`, with each factor's leading coefficient moved into its term's gain."""
    terms = []
    for _, rational in entry.terms:
        sides = rational.numerator, rational.denominator
        numerator, denominator = ([tuple(c / factor[0] for c in factor) for factor in side] for side in sides)
        terms.append(Term(0.0, Rational.from_factors(rational.zpk.gain, numerator, denominator)))
    return Expression.from_terms(terms, variable)
