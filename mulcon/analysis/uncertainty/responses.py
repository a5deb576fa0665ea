"""Open-loop and closed-loop frequency responses of many members of a family, on one fixed grid."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, override

import numpy as np

from mulcon.analysis.closed_loop import ClosedLoopMatrices, FeedbackMatrices, evaluate_exact_loci_at
from mulcon.errors import MulconError
from mulcon.model.control.diagram import RETURN_SIGNAL
from mulcon.model.control.evaluation import PointwiseAlgebra, to_full_matrices
from mulcon.model.control.loop import Loop
from mulcon.model.design import DesignState
from mulcon.model.plant import Plant
from mulcon.model.systems.sampling import apply_sampling
from mulcon.model.systems.system import DelayedSumSystem, System
from mulcon.model.systems.variation import (
    Variation,
    build_varied_system,
    extract_entry_system,
    is_directly_scalable,
)
from mulcon.model.timebase import Sampling
from mulcon.model.uncertain_plant import UncertainPlant, create_missing_model_error, get_typical_members
from mulcon.numerics.arrays import (
    Complex,
    Indices,
    Real,
    compute_complex_log,
    compute_delay_factors,
    suppress_fp_warnings,
)
from mulcon.numerics.grids import wrap_angle
from mulcon.progress import checkpoint

#: The limit on the complex numbers in the cached responses of one plant.
_MAX_CACHED_VALUES = 10_000_000
_MAX_DRAWN_MEMBERS = 16


@suppress_fp_warnings
def evaluate_member_loci(design: DesignState, w: Real) -> list[Complex]:
    """Return the exact loci at `w` for each typical member of `design`; NaN outside its measured band."""
    member_loci = []
    for member in get_typical_members(design, _MAX_DRAWN_MEMBERS):
        checkpoint("drawing the family")
        low, high = member.plant.g.measured_band or (0, np.inf)
        with suppress(MulconError):  # `worst` reports a member whose loop cannot be formed
            loci = evaluate_exact_loci_at(member.substitute_into(design).loop.margin_loop, 1j * w)
            member_loci.append(np.where(((w >= low) & (w <= high))[:, None], loci, np.nan))
    return member_loci


@dataclass
class _Submatrix:
    """One entry of G, or all of it, with a cache of its responses."""

    rows: slice
    columns: slice
    #: The indices of the uncertain values on which it depends.
    dependencies: list[int]
    #: Maps a member's values to the model with its parameters substituted, and the remaining variation.
    build_model: Callable[[Real], tuple[System, Variation]]
    #: The response and the number of unstable poles, keyed by the values of the dependencies.
    cache: dict[bytes, tuple[Complex, int]] = field(default_factory=dict)


class RankOneMoves(NamedTuple):
    """Members whose G differs from `g` in one row, one column or one entry."""

    g: Complex
    #: Changes of G, as [layer, point, row, column]. The moves of a layer do not overlap.
    changes: Complex
    #: For each member: its layer, and the row and the column that it changes, or -1 for all.
    layers: Indices
    rows: Indices
    columns: Indices

    def factor_changes(self, members: slice) -> tuple[Complex, Complex]:
        """Return the column and the row whose product is the change in G of `members`, at each point."""
        layers, rows, columns = self.layers[members], self.rows[members], self.columns[members]
        is_row = (rows[:, None, None] == np.arange(self.g.shape[-2])) | (rows < 0)[:, None, None]
        is_column, has_column = (
            columns[:, None, None] == np.arange(self.g.shape[-1]),
            columns[:, None, None] >= 0,
        )
        return (
            np.where(has_column, self.changes[layers, :, :, columns], 1) * is_row,
            np.where(has_column, is_column, self.changes[layers, :, rows]),
        )


class MemberResponses:
    """Evaluates G of any members of `uncertain` at the points `s`, as `sampling` models it.

    Gains multiply a response, and so do dead times at the inputs unless the plant is sampled. A continuous
    transfer matrix is evaluated with scaled lags and dead times. Any other value needs a new model, which is
    built only for the entries that depend on it, and only once.
    """

    def __init__(self, uncertain: UncertainPlant, sampling: Sampling | None, s: Complex) -> None:
        self._uncertain, self._sampling, self._s = uncertain, sampling, s
        self._is_sampled = sampling is not None and sampling.is_exact
        self._has_parameters = any(value.kind == "parameter" for value in uncertain.values)
        g, family = uncertain.plant.g, uncertain.family
        is_direct = (family.delays or family.lags) and not (sampling or self._has_parameters)
        #: G, if its entries are scaled for all members at once. Otherwise the submatrices give it.
        self._scalable = g if is_direct and is_directly_scalable(g) else None
        if self._scalable:
            self._submatrices = []
        elif self._is_entrywise():
            self._submatrices = [self._create_entry(i, j) for i, j in np.ndindex(uncertain.plant.g.shape)]
        else:
            self._submatrices = [self._create_full_matrix()]

    @property
    def is_expensive(self) -> bool:
        """Whether most members need a new model to be parsed or sampled."""
        is_slow = self._has_parameters or self._is_sampled
        return is_slow and any(len(submatrix.dependencies) > 2 for submatrix in self._submatrices)

    @property
    def has_fixed_poles(self) -> bool:
        """Whether every member has the poles, and so the resonances, of the nominal model."""
        family, g = self._uncertain.family, self._uncertain.plant.g
        has_varied_recycle = family.delays and not isinstance(g, DelayedSumSystem)
        return not (self._has_parameters or family.lags or has_varied_recycle or g.measured_band)

    def evaluate(self, values: Real, indices: Indices) -> tuple[Complex, Indices]:
        """Return G at the points `indices` for each row of `values`, and its summed unstable pole counts.

        G is indexed [member, point, row, column]. The count changes whenever the unstable poles of G do.
        """
        variation = self._uncertain.build_variation(values)
        if self._scalable:
            g = self._scalable.evaluate_scaled(self._s[indices], variation.lags, variation.delays)
        else:
            g = np.empty((len(values), len(indices), *self._uncertain.plant.g.shape), complex)
        pole_counts = np.zeros(len(values), int)
        for submatrix in self._submatrices:
            keys = [row.tobytes() for row in values[:, submatrix.dependencies]]
            distinct = dict(zip(keys, values))
            responses, counts = zip(*(self._get_response(submatrix, *item) for item in distinct.items()))
            slots = {key: slot for slot, key in enumerate(distinct)}
            order, stacked = [slots[key] for key in keys], np.array([row[indices] for row in responses])
            g[:, :, submatrix.rows, submatrix.columns] = stacked[order] if len(stacked) > 1 else stacked
            pole_counts += np.array(counts)[order]
        g *= variation.total_gains[:, None].astype(complex)
        if self._uncertain.family.input_delay and not self._is_sampled:
            g *= compute_delay_factors(self._s[indices], variation.input_delay).swapaxes(0, 1)[:, :, None]
        return g, pole_counts

    def evaluate_moves(self, values: Real, indices: Indices) -> RankOneMoves | None:
        """Return G at the points `indices` for rows of `values` that differ from the first in one value.

        Values of one kind change disjoint parts of G, so one evaluation serves a move of each.
        Return None for any other rows, and for a family with parameters, which may change all of G.
        """
        is_moved = values != values[0]
        if self._has_parameters or len(values) < 3 or is_moved.sum(axis=1).max() > 1:
            return None
        members, moved = np.nonzero(is_moved)
        layers, rows, columns = np.zeros((3, len(values)), int)
        layer_by_key: dict[tuple[str, int], int] = {}
        move_counts = Counter[int]()
        for member, k in zip(members.tolist(), moved.tolist()):
            value = self._uncertain.values[k]
            move_counts[k] += 1
            layers[member] = layer_by_key.setdefault((value.kind, move_counts[k]), len(layer_by_key) + 1)
            rows[member], columns[member] = (
                (*value.index, -1) if value.kind == "outputs" else (-1, *value.index)[-2:]
            )
        layer_values = np.tile(values[0], (len(layer_by_key) + 1, 1))
        layer_values[layers[members], moved] = values[members, moved]
        g = self.evaluate(layer_values, indices)[0]
        return RankOneMoves(g[:1], g - g[0], layers, rows, columns)

    def _get_response(self, submatrix: _Submatrix, key: bytes, values: Real) -> tuple[Complex, int]:
        """Return the response and unstable pole count of `submatrix` for `values`, cached under `key`."""
        if key in submatrix.cache:
            return submatrix.cache[key]
        checkpoint()
        if len(submatrix.cache) * len(self._s) * np.prod(self._uncertain.plant.g.shape) > _MAX_CACHED_VALUES:
            submatrix.cache.clear()
        try:
            model, variation = submatrix.build_model(values)
        except MulconError as error:
            names = {self._uncertain.values[k].name for k in submatrix.dependencies}
            parameters = {
                name: x for name, x in self._uncertain.get_parameters(values).items() if name in names
            }
            raise create_missing_model_error(parameters, error) from error
        if not self._sampling and is_directly_scalable(model):
            (response,) = model.evaluate_scaled(self._s, variation.lags[None], variation.delays[None])
        else:
            response = apply_sampling(build_varied_system(model, variation), self._sampling).evaluate(self._s)
        submatrix.cache[key] = response, int(model.poles.is_unstable.sum()) if self._has_parameters else 0
        return submatrix.cache[key]

    def _is_entrywise(self) -> bool:
        """Return whether G is cached entry by entry, since each entry depends on few of the values."""
        family, template = self._uncertain.family, self._uncertain.plant.template
        if family.delays or family.lags:
            return True
        if self._has_parameters and template:
            return template.get_entry_parameters(0, 0) is not None
        return (
            self._is_sampled and family.input_delay is not None and not self._uncertain.plant.g.measured_band
        )

    def _create_full_matrix(self) -> _Submatrix:
        """Return the submatrix that is all of G."""

        def build_model(values: Real) -> tuple[System, Variation]:
            """Return G with the parameters in `values`, and a variation with its input delay if sampled."""
            g = self._uncertain.with_parameters(values).g
            variation = Variation.create_nominal(g.shape)
            if self._is_sampled:
                variation = variation._replace(
                    input_delay=self._uncertain.build_variation(values).input_delay
                )
            return g, variation

        kinds = ("parameter", "input_delay") if self._is_sampled else ("parameter",)
        dependencies = [k for k, value in enumerate(self._uncertain.values) if value.kind in kinds]
        return _Submatrix(slice(None), slice(None), dependencies, build_model)

    def _create_entry(self, i: int, j: int) -> _Submatrix:
        """Return the submatrix that is entry (`i`, `j`) of G."""
        template = self._uncertain.plant.template
        names = template.get_entry_parameters(i, j) if template else None
        indices = {"delays": (i, j), "lags": (i, j), "input_delay": (j,) if self._is_sampled else None}
        dependencies = [
            k
            for k, value in enumerate(self._uncertain.values)
            if indices.get(value.kind) == value.index
            or (value.kind == "parameter" and (names is None or value.name in names))
        ]
        build_model = partial(self._build_entry_model, i, j, dependencies)
        return _Submatrix(slice(i, i + 1), slice(j, j + 1), dependencies, build_model)

    def _build_entry_model(
        self, i: int, j: int, dependencies: list[int], values: Real
    ) -> tuple[System, Variation]:
        """Return entry (`i`, `j`) with the parameters in `values`, and its variation by the other values."""
        variation, parameters = Variation.create_nominal((1, 1)), []
        for k in dependencies:
            if (value := self._uncertain.values[k]).kind == "parameter":
                parameters.append((value.name, float(values[k])))
            else:
                getattr(variation, value.kind)[:] = values[k]
        return _build_entry_system(self._uncertain.plant, i, j, tuple(parameters)), variation


@lru_cache(maxsize=4096)
def _build_entry_system(plant: Plant, i: int, j: int, parameters: tuple[tuple[str, float], ...]) -> System:
    """Return entry (`i`, `j`) of `plant` with these `parameters`.

    It is cached because parsing is slow, and the search for the next controller visits the same values.
    """
    if parameters and plant.template:
        return plant.template.build_entry(i, j, dict(parameters))
    return extract_entry_system(plant.g, i, j)


class MemberClosedLoops(FeedbackMatrices):
    """The controller of `loop`, with the values `k` at the points `s`, around many plants `g`.

    Arrays are indexed [member, point, ...].
    """

    def __init__(self, loop: Loop, s: Complex, g: Complex, k: Complex) -> None:
        super().__init__(g, k)
        self.loop, self.s = loop, s

    @property
    def at_controllers(self) -> ClosedLoopMatrices:
        """The closed-loop matrices for single-loop margins, with any inner loop as a part of the plant."""
        return self._with_inner_loop_closed if self.loop.inner or self.loop.cascade else self

    @cached_property
    def _with_inner_loop_closed(self) -> ClosedLoopMatrices:
        """The matrices for the loop broken at the inputs of K2."""
        algebra = PointwiseAlgebra(
            lambda name: self.g if name == "G" else self.loop.evaluate_block(name, self.s)
        )
        open_loop = self.loop.diagram.break_loop_at("p").compute_transfer("p", RETURN_SIGNAL, algebra)
        return ClosedLoopMatrices(to_full_matrices(open_loop))

    def count_half_turns(self, expected_steps: Real | float = 0.0) -> Indices:
        """Return, for each member, the phase change of `det(I + G K)` along the points, in units of pi.

        The change over each interval is taken to be within pi of its `expected_steps`.
        """
        steps = expected_steps + wrap_angle(np.diff(self.log_det.imag, axis=1) - expected_steps)
        return np.asarray(np.rint(np.nansum(steps, axis=1) / np.pi), int)


class UpdatedClosedLoops(MemberClosedLoops):
    """The closed loops of the plants `G + a b`, for columns `a` and rows `b`, from the one `base` of G.

    By the formula of Sherman and Morrison, `S' = S - S a b K S / d`, where `d = 1 + b K S a` is also the
    ratio of the determinants. So no member needs an inversion, and its diagonals need no matrix at all.
    """

    def __init__(self, base: MemberClosedLoops, a: Complex, b: Complex) -> None:
        self.loop, self.s, self.k = base.loop, base.s, base.k
        self._base, self._a, self._b = base, a, b
        self._right = (b.swapaxes(0, 1) @ base.control_sensitivity[0]).swapaxes(0, 1)
        self._ratios = 1 + np.einsum("mpi,mpi->mp", self._right, a)
        self._left = (a.swapaxes(0, 1) @ base.sensitivity[0].mT).swapaxes(0, 1) * (
            1 / self._ratios[..., None]
        )

    @cached_property
    @override
    def g(self) -> Complex:  # type: ignore[override]
        """The members' plants."""
        return self._base.g + self._a[..., None] * self._b[..., None, :]

    @cached_property
    @override
    def open_loop(self) -> Complex:  # type: ignore[override]
        """The members' open loops `G K`."""
        return self.g @ self.k

    @cached_property
    @override
    def log_det(self) -> Complex:
        return self._base.log_det + compute_complex_log(self._ratios)

    @cached_property
    @override
    def sensitivity(self) -> Complex:
        return self._base.sensitivity - self._left[..., None] * self._right[..., None, :]

    @property
    @override
    def sensitivity_diagonal(self) -> Complex:
        return self._base.sensitivity_diagonal - self._left * self._right

    @cached_property
    @override
    def complementary_diagonal(self) -> Complex:
        return self._base.complementary_diagonal + self._left * self._right
