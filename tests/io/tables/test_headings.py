"""Heading variants of frequency-response tables, and the exports of instruments."""

import random

import numpy as np
import pytest

from mulcon import MulconError
from mulcon.io.loader import parse_plant

F = np.geomspace(0.01, 100, 6)
W = 2 * np.pi * F
G = 10 / ((1j * W + 1) * (0.1j * W + 1))
MAG, DB, DEG = abs(G), 20 * np.log10(abs(G)), np.degrees(np.angle(G))
ONES = np.ones(len(F))


def format_table_rows(header, *columns, row=None):
    row = row or ",".join(["{}"] * len(columns))
    return "\n".join([header, *(row.format(*values) for values in zip(*columns)), ""])


VALID_TABLES = [
    format_table_rows("Frequency (mHz),20*log10|G|,-Phase (°)", 1e3 * F, DB, -DEG),
    format_table_rows("FreqMHz,MagnitudedB,PhaseRad", F / 1e6, DB, np.angle(G)),
    format_table_rows("ω / krad s^-1,Amplitude ratio,Phase lag [deg]", W / 1e3, MAG, -DEG),
    format_table_rows("omega (rpm),Gain (V/V),Phase/degree", 60 * F, MAG, DEG),
    format_table_rows("log10(f/Hz),Re G(jω),-Im G(jω)", np.log10(F), G.real, -G.imag),
    format_table_rows("Frequenz [Hz],Betrag [dB],Phase [Grad]", F, DB, DEG),
    format_table_rows("f (Hz),w (rad/s),G", F, W, G),
    format_table_rows("# f,mag,phase\n# kHz,abs,deg", F / 1e3, MAG, DEG),
    format_table_rows(
        "Frequency response: gain and phase\nFreq (Hz)  Gain (dB)  Phase (deg)", F, DB, DEG, row="{} {} {}"
    ),
    format_table_rows(
        "Freq.\tV(out)/(-V(n1))\nStep Information: R=1  (Run: 1/1)", F, DB, DEG, row="{}\t({}dB,{}°)"
    ),
    format_table_rows("Freq.\tV(out)", F, G.real, G.imag, row="{}\t{},{}"),
    format_table_rows(
        "Bode Data\nNumber of Points,6\nFrequency(Hz),CH3 Amplitude(dB),CH3 Phase(Deg)", F, DB, DEG
    ),
    format_table_rows(
        "Data: 1 May\nFrequency (Hz);Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)",
        F,
        DB,
        DEG,
        row="{};{};{}",
    ),
    format_table_rows("#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)", range(6), F, ONES, DB, DEG),
    format_table_rows(
        "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (deg)",
        F,
        ONES,
        DB,
        DEG,
    ),
    format_table_rows(
        "% Frequency (Hz), Channel 1 Magnitude (dB), Channel 1 Phase (deg), Math Magnitude (dB), "
        "Math Phase (deg)",
        F,
        ONES,
        ONES,
        DB,
        DEG,
    ),
    format_table_rows("!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S21(REAL),S21(IMAG)", F, G.real, G.imag)
    + "END\n",
    format_table_rows("! the defaults\n# S", F / 1e9, MAG, DEG, row="{} {} {} ! a comment"),
    format_table_rows("# khz s ri r 50", F / 1e3, G.real, G.imag, row="{} 1 0 {} {} 2 0 3 0") + "1 2 3 4 5\n",
    format_table_rows(
        "[Version] 2.0\n# Hz S DB R 50\n[Two-Port Data Order] 12_21\n[Reference]\n50 50\n[Network Data]",
        F,
        DB,
        DEG,
        row="{} 1 0 2 0 {} {} 3 0",
    )
    + "[End]\n",
]


@pytest.mark.parametrize("text", VALID_TABLES, ids=range(len(VALID_TABLES)))
def test_heading_variants_give_same_response(text):
    g = parse_plant(text).g
    np.testing.assert_allclose(g.w, W, rtol=1e-12)
    np.testing.assert_allclose(g.values, G[:, None, None], rtol=1e-12)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Frequency (MHZ),dB,deg", "millihertz or in megahertz"),
        ("Frequency (Hz x 1000),dB,deg", "is not understood"),
        ("1/f,dB,deg", "is not understood"),
        ("w (deg/s),dB,deg", "is not understood"),
        ("w,Gain (dBm),deg", "'Gain (dBm)' is not understood"),
        ("w,1/Gain,deg", "'1/Gain' is not understood"),
        ("w,dB,Phase (mrad)", "'Phase (mrad)' is not understood"),
        ("w,dB,Phase margin", "'Phase margin' is not understood"),
        ("w,dB,Phase lag", "would be a lead"),
    ],
)
def test_partly_recognized_heading_is_refused(header, message):
    with pytest.raises(MulconError) as error:
        parse_plant(format_table_rows(header, F, DB, DEG))
    assert message in str(error.value)


def test_possible_decibels_warn():
    assert "decibels" in parse_plant(format_table_rows("f,Gain,Phase", F, DB + 80, DEG)).warnings[0]


def test_several_channels_are_outputs():
    plant = parse_plant(format_table_rows("f,CH1 dB,CH1 deg,CH2 dB,CH2 deg", F, DB, DEG, DB + 20, DEG))
    np.testing.assert_allclose(plant.g.values[:, :, 0], np.outer(G, [1, 10]))
    assert "outputs of one input" in plant.warnings[0]


def measure_refusal_rate(seed, count):
    """Return the fraction of `count` mutated inputs that is refused. Any other exception propagates."""
    rng, refusal_count = random.Random(seed), 0
    for _ in range(count):
        text = rng.choice(VALID_TABLES)
        for _ in range(rng.randint(1, 3)):
            offset = rng.randrange(120)
            fragment = rng.choice([*'()[],;\t\n#!-/"1 ', "", "Hz", "log", "dB", "1e999", "END"])
            text = text[:offset] + fragment + text[offset + rng.choice([0, 1, 5]) :]
        try:
            parse_plant(text)
        except MulconError:
            refusal_count += 1
    return refusal_count / count


def test_mutated_tables_are_read_or_refused():
    assert 0.4 < measure_refusal_rate(0, 200) < 0.98
