"""The `signals` key of plant and design files: units, instrument spans and operating points."""

from collections.abc import Sequence

from mulcon.errors import attach_span
from mulcon.io.document import DocumentNode
from mulcon.model.signals import PlantSignals, SignalInfo


def read_signals(
    node: DocumentNode | None, outputs: Sequence[str], inputs: Sequence[str], loads: Sequence[str]
) -> PlantSignals:
    """Return the signals named `outputs`, `inputs` and `loads`, with the values that `node` gives them."""
    signals = PlantSignals.from_names(outputs, inputs, loads)
    if node is None:
        return signals
    if not isinstance(node.value, dict):
        remedy = "Write it as in {top: {unit: mol%, span: [90, 100], at: 96}}."
        raise node.create_error("signals must consist of names, each with its unit, span or at", remedy)
    seen: set[tuple[str, str]] = set()
    for key, entry in node.value.items():
        with attach_span(entry.span):
            signal = signals.get_signal_info(key)
            if (signal.role, signal.name) in seen:
                raise entry.create_error(f"the signal '{key}' is given twice", "Remove one of them.")
            seen.add((signal.role, signal.name))
            if not entry.is_empty:
                signals = signals.with_signal(_read_signal(entry, signal))
    return signals


def _read_signal(node: DocumentNode, signal: SignalInfo) -> SignalInfo:
    """Return `signal` with the unit, span and operating point in `node`."""
    fields, span = node.get_fields(("unit", "span", "at")), None
    if "span" in fields:
        if len(bounds := fields["span"].get_items()) != 2:
            cause = f"the span of {signal.name} must be two numbers"
            raise fields["span"].create_error(cause, "Write it as in [0, 100].")
        span = bounds[0].parse_number(), bounds[1].parse_number()
    unit = fields["unit"].get_text().strip() if "unit" in fields else ""
    return SignalInfo(
        signal.name, signal.role, unit, span, fields["at"].parse_number() if "at" in fields else None
    )
