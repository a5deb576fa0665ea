"""MATLAB's LTI models and their properties, and their translation to the fields of a plant file."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, override

import numpy as np

from mulcon.errors import MulconError, SourceSpan
from mulcon.io.document import MAX_LIST_LENGTH
from mulcon.model.expressions.expression import Expression, ExpressionMatrix, Term
from mulcon.model.expressions.notation import serialize_expression
from mulcon.model.expressions.rational import MAX_DEGREE, Rational
from mulcon.model.plant import MAX_SIGNALS
from mulcon.numerics.arrays import Array, Complex, Real
from mulcon.numerics.polynomials import build_real_factors
from mulcon.numerics.tolerances import round_significant

#: MATLAB's period for a discrete model that has not been given one.
UNSPECIFIED_PERIOD = -1.0
#: The product of the Nyquist frequency and the period, with a tolerance for rounded frequencies.
MAX_ANGLE_PER_SAMPLE = 1.001 * np.pi
_DELAY_PROPERTIES = {"inputdelay": "input", "outputdelay": "output", "iodelay": "io", "iodelaymatrix": "io"}
_NAME_PROPERTIES = {
    "inputname": "inputs",
    "inname": "inputs",
    "u": "inputs",
    "outputname": "outputs",
    "outname": "outputs",
    "y": "outputs",
}
#: Properties that do not change the response.
_IGNORED_PROPERTIES = {
    "name",
    "notes",
    "userdata",
    "statename",
    "stname",
    "stateunit",
    "inputunit",
    "outputunit",
}
_IGNORED_PROPERTIES |= {"inputgroup", "outputgroup", "displayformat", "variable"}

#: A cell array is a list of rows, and a structure a dictionary. An unreadable value is a MulconError.
type MatlabValue = Any

#: MULCON's name for each unit, and its length in seconds. A year is 365.25 days, and a month a twelfth.
_TIME_UNITS = {
    "nanosecond": ("ns", 1e-9),
    "microsecond": ("us", 1e-6),
    "millisecond": ("ms", 1e-3),
    "second": ("s", 1.0),
    "minute": ("min", 60.0),
    "hour": ("h", 3600.0),
    "day": ("d", 86_400.0),
    "week": ("weeks", 604_800.0),
    "month": ("months", 2_629_800.0),
    "year": ("years", 31_557_600.0),
}
_SECONDS = dict(_TIME_UNITS.values())
_FREQUENCY_ALIASES = {
    "hz": "cycles/second",
    "khz": "cycles/millisecond",
    "mhz": "cycles/microsecond",
    "ghz": "cycles/nanosecond",
    "rpm": "cycles/minute",
}
_RADIANS = {"rad": 1.0, "cycles": 2 * math.pi}


class UnreadModelError(MulconError):
    """The value of a variable that holds a model which cannot be read. It still counts as a model."""

    def __init__(
        self, cause: str, remedy: str, span: SourceSpan | None = None, *, has_delays: bool = False
    ) -> None:
        super().__init__(cause, remedy, span)
        self.has_delays = has_delays


@dataclass(frozen=True, eq=False, kw_only=True)
class MatlabModel:
    """The properties that all of MATLAB's LTI models have. A discrete model's delays are in samples."""

    period: float = 0.0
    #: Under "input", "output" and "io", each as a matrix of the model's shape.
    delays: dict[str, Real] = field(default_factory=dict)
    #: Keys of a plant's file: inputs, outputs and time_unit.
    labels: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        raise NotImplementedError

    @property
    def path_delays(self) -> Real:
        """The total delay from each input to each output."""
        return sum(self.delays.values(), np.zeros(self.shape))

    def build_fields(self) -> dict[str, Any]:
        """Return the model as the fields of a plant file, without `dt` and the labels."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class TfModel(MatlabModel):
    """A `tf` or a `zpk`. Discrete terms hold delays in samples, until they are written as powers of z."""

    entries: ExpressionMatrix

    def __post_init__(self) -> None:
        if not self.entries or not self.entries[0] or max(self.shape) > MAX_SIGNALS:
            raise MulconError(f"a plant has from 1 to at most {MAX_SIGNALS} inputs and outputs")

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries[0])

    def build_delayed_entries(self) -> ExpressionMatrix:
        """Return the entries, multiplied by the dead times in `delays`."""
        build_operator_model = "z" if self.period else "s"
        return tuple(
            tuple(
                entry * Expression.from_terms([Term(delay, Rational(1.0))], build_operator_model)
                if delay
                else entry
                for entry, delay in zip(row, delays)
            )
            for row, delays in zip(self.entries, self.path_delays.tolist())
        )

    @override
    def build_fields(self) -> dict[str, Any]:
        """Return G, with any delays multiplied in."""

        def serialize_entry(entry: Expression) -> str:
            """Return `entry` as a string, with a discrete model's delays as powers of z."""
            if any(term.delay < 0 for term in entry.numerator):
                raise MulconError("this model has a negative dead time", "A dead time of 2 is exp(-2*s).")
            if self.period:
                shifted = (
                    Expression.from_terms([Term(0.0, rational)], "z")
                    * Expression.from_variable("z") ** -delay
                    for delay, rational in entry.terms
                )
                entry = sum(shifted, Expression())
            return serialize_expression(entry)

        return {"G": [[serialize_entry(entry) for entry in row] for row in self.build_delayed_entries()]}


@dataclass(frozen=True, eq=False)
class SsModel(MatlabModel):
    """An `ss`. `loads` is the matrix BL, which only a file of plain matrices can give."""

    a: Real
    b: Real
    c: Real
    d: Real
    loads: Real | None = None

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return len(self.c), self.b.shape[1]

    @override
    def build_fields(self) -> dict[str, Any]:
        """Return the matrices, and the delays as times at the inputs and outputs. Others are refused."""
        times = self.path_delays * (self.period or 1)
        output_delays = times[:, 0] - times[:, 0].min()
        input_delays = times[int(output_delays.argmin())]
        if not np.allclose(output_delays[:, None] + input_delays, times):
            raise MulconError(
                "in state space, delays must belong to inputs or to outputs", "Give the model as tf(sys)."
            )
        if self.delays.keys() <= {"input", "output"}:  # no delay needs to move between inputs and outputs
            input_delays, output_delays = (
                self.delays.get(kind, 0 * times) * (self.period or 1) for kind in ("input", "output")
            )
            input_delays, output_delays = input_delays[0], output_delays[:, 0]
        # Three periods of 0.1 are written as 0.3.
        input_delays, output_delays = (
            np.array([round_significant(time, 15) for time in times_by_signal])
            for times_by_signal in (input_delays, output_delays)
        )
        optional = {
            "D": self.d,
            "BL": self.loads,
            "input_delays": input_delays,
            "output_delays": output_delays,
        }
        matrices = {"A": self.a, "B": self.b, "C": self.c}
        matrices |= {key: value for key, value in optional.items() if value is not None and value.any()}
        return {key: value.tolist() for key, value in matrices.items()}


@dataclass(frozen=True, eq=False)
class FrdModel(MatlabModel):
    """An `frd`: a matrix of `values` for each frequency in `w`, in radians per unit of time."""

    w: Real
    values: Complex

    @property
    @override
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @override
    def build_fields(self) -> dict[str, Any]:
        """Return the response as a table, with any delays multiplied in."""
        from mulcon.io.tables.response import ResponseTable

        lags = np.exp(-1j * self.w[:, None, None] * self.path_delays * (self.period or 1))
        return {"data": ResponseTable(self.w, self.values * lags, "").text}


def require_matrix(value: MatlabValue, label: str) -> Array:
    """Return `value` as a 2-D array of finite numbers within the size limit. Errors call it `label`."""
    if isinstance(value, MulconError):
        raise value
    if max(getattr(value, "shape", ()), default=0) > MAX_LIST_LENGTH:
        raise MulconError(
            f"a matrix may have at most {MAX_LIST_LENGTH} rows or columns", "Reduce the model's order."
        )
    value = value.toarray() if hasattr(value, "toarray") else value
    if (
        not isinstance(value, np.ndarray)
        or value.dtype.kind not in "biufc"
        or value.ndim > 2
        or not np.isfinite(value).all()
    ):
        raise MulconError(f"{label} must be a matrix of real, finite numbers")
    return np.atleast_2d(value.astype(complex) if value.imag.any() else value.real.astype(float))


def require_real_matrix(value: MatlabValue, label: str) -> Real:
    """Return `value` as a 2-D array of finite, real numbers. Errors call it `label`."""
    if np.iscomplexobj(matrix := require_matrix(value, label)):
        raise MulconError(f"{label} must be a matrix of real, finite numbers")
    return np.asarray(matrix, float)


def require_scalar(value: MatlabValue, label: str) -> float:
    """Return `value`, a 1×1 real matrix, as a float. Errors call it `label`."""
    if (matrix := require_real_matrix(value, label)).size != 1:
        raise MulconError(f"{label} must be one number")
    return float(matrix.item())


def require_sampling_period(value: MatlabValue) -> float:
    """Return `value` as Ts: zero, a time, or UNSPECIFIED_PERIOD, which MATLAB also writes as []."""
    period = require_scalar(value, "Ts") if require_real_matrix(value, "Ts").size else UNSPECIFIED_PERIOD
    if period < 0 and period != UNSPECIFIED_PERIOD:
        raise MulconError(f"Ts cannot be negative, and is {period:g}")
    return period


def build_tf_model(
    numerators: MatlabValue, denominators: MatlabValue, period: float, *, is_in_inverse_z: bool = False
) -> TfModel:
    """Return `tf(numerators, denominators, period)`, for coefficient vectors or cell arrays of them.

    With `is_in_inverse_z`, the coefficients are in rising powers of 1/z.
    """

    def build_entry(numerator: MatlabValue, denominator: MatlabValue) -> Expression:
        """Return the expression for the coefficient vectors `numerator` over `denominator`."""
        top, bottom = (
            _require_polynomial_vector(require_real_matrix(polynomial, "a polynomial")).tolist()
            for polynomial in (numerator, denominator)
        )
        if is_in_inverse_z:
            top, bottom = (
                polynomial + [0.0] * (max(len(top), len(bottom)) - len(polynomial))
                for polynomial in (top, bottom)
            )
        return _build_expression(Rational.from_factors(1.0, [tuple(top)], [tuple(bottom)]), period)

    numerator_cells = _require_cells(numerators)
    denominator_cells = _require_cells(denominators, template=numerator_cells)
    return TfModel(
        tuple(tuple(map(build_entry, *rows)) for rows in zip(numerator_cells, denominator_cells)),
        period=period,
    )


def build_zpk_model(zeros: MatlabValue, poles: MatlabValue, gains: MatlabValue, period: float) -> TfModel:
    """Return `zpk(zeros, poles, gains, period)`, for vectors of roots or cell arrays of them."""

    def build_entry(entry_zeros: MatlabValue, entry_poles: MatlabValue, gain: float) -> Expression:
        """Return the expression with `entry_zeros`, `entry_poles` and the leading factor `gain`."""
        return _build_expression(
            Rational.from_factors(gain, _build_root_factors(entry_zeros), _build_root_factors(entry_poles)),
            period,
        )

    gain_rows = _require_cells(require_real_matrix(gains, "the gain").tolist())
    cell_rows = zip(
        _require_cells(zeros, template=gain_rows), _require_cells(poles, template=gain_rows), gain_rows
    )
    return TfModel(tuple(tuple(map(build_entry, *row)) for row in cell_rows), period=period)


def build_ss_model(
    a: MatlabValue, b: MatlabValue, c: MatlabValue, d: MatlabValue, period: float
) -> MatlabModel:
    """Return `ss(a, b, c, d, period)`. Vectors `b` and `c` may lie either way, and `d` may be 0 or empty."""
    a, b, c, d = (require_real_matrix(matrix, name) for matrix, name in zip((a, b, c, d), "ABCD"))
    if not a.size:
        return build_static_model(d, period)
    b = b.T if b.shape == (1, len(a)) else b
    c = c.T if c.shape == (len(a), 1) else c
    for name, count, axis in (
        ("A", a.shape[1], "columns"),
        ("B", len(b), "rows"),
        ("C", c.shape[1], "columns"),
    ):
        if count != len(a):
            raise MulconError(f"{name} has {count} {axis}, but needs {len(a)}")
    if not b.size or not c.size:
        raise MulconError("the model has no inputs or no outputs")
    shape = len(c), b.shape[1]
    if d.any() and d.shape != shape and not (1 in shape and d.T.shape == shape):
        raise MulconError("D is {}×{}, but must be {}×{}".format(*d.shape, *shape))
    return SsModel(a, b, c, d.reshape(shape) if d.any() else np.zeros(shape), period=period)


def build_frd_model(values: MatlabValue, w: MatlabValue) -> FrdModel:
    """Return `frd(values, w)`. `values` is a vector, or has the frequencies along its third dimension."""
    if not all(isinstance(array, np.ndarray) and array.dtype.kind in "iufc" for array in (values, w)):
        raise MulconError("a response and its frequencies must be numbers")
    if values.size == w.size:
        values = values.reshape(1, 1, -1)
    if values.ndim != 3 or values.shape[2] != w.size or not values.size:
        raise MulconError(f"the response must have a value for each of the {w.size} frequencies")
    return FrdModel(w.real.ravel().astype(float), np.moveaxis(values, 2, 0).astype(complex))


def build_static_model(gains: Real, period: float = 0.0) -> TfModel:
    """Return the matrix `gains` as a transfer matrix with the sampling `period`."""
    return TfModel(
        tuple(tuple(map(Expression.from_number, row)) for row in _require_cells(gains.tolist())),
        period=period,
    )


def set_model_property(model: MatlabModel, name: str, value: MatlabValue) -> MatlabModel:
    """Return a copy of `model` with the property `name` set to `value`. An unknown property is refused."""
    key = name.lower()
    if key in _DELAY_PROPERTIES:
        return _set_delay(model, _DELAY_PROPERTIES[key], require_real_matrix(value, name))
    if key in _NAME_PROPERTIES:
        names = [item for row in value for item in row] if isinstance(value, list) else [value]
        count = model.shape[_NAME_PROPERTIES[key] == "inputs"]
        if (
            all(isinstance(item, str) and item.strip() for item in names)
            and len({*map(str.lower, names)}) == len(names) == count
        ):
            return replace(model, labels=model.labels | {_NAME_PROPERTIES[key]: names})
        return model
    if key == "timeunit" and isinstance(value, str):
        return replace(model, labels=model.labels | {"time_unit": normalize_matlab_time_unit(value)})
    if key in ("ts", "tsam"):
        if isinstance(model, TfModel) and bool(require_sampling_period(value)) != bool(model.period):
            raise MulconError(
                "this would turn s into z, or z into s", "Give Ts to tf itself, or use 'sample'."
            )
        return replace(model, period=require_sampling_period(value))
    if key in _IGNORED_PROPERTIES:
        return model
    raise MulconError(
        f"the property '{name}' is not understood",
        "The supported properties are Ts, the delays, the names and TimeUnit.",
    )


def _set_delay(model: MatlabModel, kind: str, times: Real) -> MatlabModel:
    """Return a copy of `model` with the delays `times` of `kind`: "input", "output" or "io"."""
    if isinstance(model, TfModel) and any(
        term.delay for row in model.entries for entry in row for term in entry.numerator
    ):
        raise MulconError(
            "it is unclear whether this replaces the model's dead time or adds to it",
            "Multiply by exp(-T*s) to add.",
        )
    shape = {"input": (1, model.shape[1]), "output": (model.shape[0], 1), "io": model.shape}[kind]
    if times.size != 1 and (times.shape != shape if kind == "io" else times.size != max(shape)):
        raise MulconError("these delays must be one number, or {}×{}".format(*shape))
    if (times < 0).any() or (model.period and (times != times.round()).any()):
        raise MulconError(
            "delays cannot be negative, and those of a discrete model are whole numbers of samples"
        )
    matrix = np.broadcast_to(times if times.size == 1 else times.reshape(shape), model.shape)
    return replace(model, delays=model.delays | {kind: matrix})


def _require_cells(
    value: MatlabValue, template: list[list[MatlabValue]] | None = None
) -> list[list[MatlabValue]]:
    """Return `value` as a cell array of the size of `template`. A single vector is repeated in every cell."""
    if not isinstance(value, list):
        return [[value for _ in row] for row in template or [[None]]]
    if len(value) > MAX_SIGNALS or any(len(row) > MAX_SIGNALS for row in value):
        raise MulconError(f"a plant may have at most {MAX_SIGNALS} inputs or outputs")
    if template and [*map(len, value)] != [*map(len, template)]:
        raise MulconError("the model's cell arrays are not of one size")
    return value


def _require_polynomial_vector(matrix: Array) -> Array:
    """Return `matrix`, the coefficients or the roots of one polynomial, as a 1-D array."""
    if min(matrix.shape) > 1 or matrix.size > MAX_DEGREE + 1:
        raise MulconError(
            f"coefficients and roots come in vectors, of degree at most {MAX_DEGREE}",
            "For several entries, use a cell array.",
        )
    return matrix.ravel()


def _build_root_factors(roots: MatlabValue) -> list[tuple[float, ...]]:
    """Return the real polynomial factors whose zeros are the vector `roots`."""
    return build_real_factors(_require_polynomial_vector(require_matrix(roots, "the roots")))


def _build_expression(rational: Rational, period: float) -> Expression:
    """Return `rational` as an expression without dead time: in z if `period` is nonzero, else in s."""
    return Expression.from_terms([Term(0.0, rational)], "z" if period else "s")


def normalize_matlab_time_unit(unit: str) -> str:
    """Return MULCON's name for the TimeUnit `unit`; `unit` itself if it is none of MATLAB's."""
    return _TIME_UNITS.get(unit.lower().removesuffix("s"), (unit,))[0]


def get_frequency_scale(frequency_unit: str, time_unit: str) -> tuple[float, str]:
    """Return the factor from `frequency_unit` to radians per `time_unit`, and that time unit.

    Only rad/TimeUnit and cycles/TimeUnit are relative. For the others, an empty `time_unit` becomes
    MATLAB's default, seconds.
    """
    angle, _, time = _FREQUENCY_ALIASES.get(frequency_unit.lower(), frequency_unit.lower()).partition("/")
    if angle in _RADIANS and time == "timeunit":
        return _RADIANS[angle], time_unit
    time, time_unit = normalize_matlab_time_unit(time), time_unit or "s"
    if angle not in _RADIANS or not {time, time_unit} <= _SECONDS.keys():
        raise MulconError(
            f"its FrequencyUnit '{frequency_unit}' cannot be converted to rad/{time_unit}",
            "In MATLAB: G = chgFreqUnit(sys, 'rad/TimeUnit'); save plant G",
        )
    return _RADIANS[angle] * _SECONDS[time_unit] / _SECONDS[time], time_unit
