"""Help that belongs to no single command: topics, first steps, and equivalents of MATLAB's functions.

The text is Markdown that also reads as plain text. In the table of equivalents, everything in backquotes
is a complete command, and a test runs it after `load wood-berry; k2 0.5 -0.08`.
"""

import re
from typing import NamedTuple

#: The title and the text of each topic.
HELP_TOPICS = {
    "method": (
        "The NEL design procedure",
        """\
The loop is e = r - y, u = K1 K2 e, y = G u. K1 is a compensator and K2 a diagonal controller; Q = G K1 and \
F = I + Q K2. The exact locus of a loop is what its controller sees with every other loop closed, so it has \
ordinary gain and phase margins. `next` follows these steps:

1. Get a model: `load`, `plant`, `sample`.
2. Test F for dominance; if it fails, change K1 or lower the gains: `dominance`, `col`, `pair`.
3. Choose starting gains: `dna bands`, `k2`.
4. Look at the exact loci: `nel`.
5. Choose a margin for each loop.
6. Find all the gains at once: `tune`; or all the constants: `tune pi`.
7. Test dominance again. If it fails, the theorems do not apply, but `stability` still decides.
8. Assess the design. If it misses the specification, go back to step 5 or step 2.

`design` does all of this automatically, and shows the commands that it chose.""",
    ),
    "language": (
        "Commands and scripts",
        """\
- A command is a line; `;` outside brackets separates commands, and an open bracket continues on the next \
line. `#` starts a comment. Keywords ignore case.
- At a prompt a unique prefix is enough, as in `marg`. A script needs full names. `exit` is `quit`.
- A prompt also knows the functions of MATLAB and python-control, and says what to type: see `help matlab`.
- Loops, rows and columns count from 1, or are named by their signals. Quote a name that is a keyword.
- Where a command takes a value for each loop, one value stands for all, and `_` leaves a loop unchanged.
- Gain margins are ratios, `3`, or in dB, `9.5dB`. Phases are degrees.
- Frequencies are radians per the plant's time unit, in z and w too, unless they have a unit: `50Hz`, \
`2kHz`, `3000rpm`, `1rad/s`. `freq unit Hz` shows them in Hz. Times are in the plant's unit or, if the plant \
names one, may carry their own: `64s`. The units are us, ms, s, min, ks, h and d.
- Paths may be quoted, and in a script are relative to the script.
- A command that fails changes nothing.""",
    ),
    "expressions": (
        "Expressions and matrices",
        """\
- Expressions are in s, z or w, as you would write them: `12.8e^(-s)/(16.7s+1)`, `12.8*exp(-s)/(16.7*s+1)`, \
`2/((s+1)(s+2))`, `s^2` or `s**2`. Terms with different dead times may be added, \
in a denominator too: `1/(2s+1-0.5exp(-3s))`.
- `2e-3s` is 0.002 s, and `s^3(s+1)` is a product. `1/2s` is refused: write `1/(2s)` or `(1/2)s`.
- A matrix is `[1 0; 0 -1]`. If it has any comma, only commas separate its entries: `[1/(s + 1), 2; 0, 1]`. \
A scalar may multiply a matrix.
- LaTeX's fractions and matrices are read, and so are superscripts: \
`\\frac{2e^{-3s}}{10s+1}`, `2e⁻³ˢ/(10s+1)`.
- `plant` also takes MATLAB's `tf(2, [10 1], 'InputDelay', 3)`, `zpk([], [-1 -2], 4)` and `ss(A, B, C, D)`, \
with the matrices written out.
- Expressions are parsed, and never run as code.""",
    ),
    "files": (
        "Plant files",
        """\
A plant is a YAML or JSON file such as this one:

    name: column
    time_unit: min
    inputs: [reflux, steam]
    outputs: [top, bottom]
    G:
      - ["12.8exp(-s)/(16.7s+1)", "-18.9exp(-3s)/(21s+1)"]
      - ["6.6exp(-7s)/(10.9s+1)", "-19.4exp(-3s)/(14.4s+1)"]

The model takes one of these forms:

- `G`, a matrix of expressions, with an optional load matrix `GL`.
- `N` and `d`, a polynomial matrix over the characteristic polynomial, which declares the order.
- `A`, `B` and `C`, with optional `D`, `BL` (for loads), `input_delays` and `output_delays`.
- `lag`, the list of matrices A0 ... Ak of G^-1 = A0 s^k + ... + Ak, with an optional `GL`.
- `data`, the name of a CSV file of measured frequency response, with the number of `unstable_poles` \
if it has any. The header is `w, g11_re, g11_im, g12_re, ...`. It may have `f_hz` for `w`, and `_mag` or \
`_db` with `_deg` or `_rad`.

`parameters: {k: 12.8, theta: {value: 1, range: [0.5, 2]}}` gives names that the model may use, as in \
`k exp(-theta s)`. Their ranges make a family of plants: see `help vary`.

`dt` makes the model discrete. `name`, `title`, `source`, `checked`, `time_unit`, `inputs`, `outputs`, \
`loads` and `format: 1` are optional, as are units, spans and operating points, in the form \
`signals: {top: {unit: mol%, span: [90, 100], at: 96}}`. Any other key is an error.

`load` also takes these, and detects them by their content:

- A table of frequency response, or an export from LTspice, Siglent, Bode 100, WaveForms, Moku or \
Keysight, or in Touchstone.
- A MATLAB or Octave script that builds a `tf`, `zpk` or `ss`, or such a model as they print it. The \
script is read, never run. If it has several models, call the plant `plant` or `G`.
- A .mat or .npz file with such an object, with A, B, C and D, or with `num` and `den`.
- A formula in LaTeX, or copied from a PDF.

The model is then shown as it was understood, and each guess comes with a warning.""",
    ),
}


#: The commands that take a newcomer from a plant to a saved design, each as it might be typed.
FIRST_COMMANDS = {
    "load wood-berry": "Open a bundled plant, or a file",
    "plant 2exp(-s)/(5s+1)": "Or type a plant in",
    "next": "Suggest the next step",
    "rga": "See how the loops interact",
    "design": "Choose pairing and controllers automatically",
    "tune pi ms 1.5": "Or tune to your own specification",
    "nel": "Draw each loop's Nyquist plot",
    "margins": "Give the gain and phase margins",
    "step": "Simulate the closed loop",
    "undo": "Reverse the last change",
    "save mine.yaml": "Save the design",
    "quit": "Leave",
}


def format_greeting() -> str:
    """Return the opening message of the line prompt."""
    width = max(map(len, FIRST_COMMANDS))
    rows = (f"  {command:{width}}  {purpose}" for command, purpose in FIRST_COMMANDS.items())
    rest = "'help' has the rest, and 'help matlab' translates. Tab completes a word."
    return "\n".join(["MULCON. These commands take you through a design:", "", *rows, "", rest])


def convert_markdown_to_text(markdown: str) -> str:
    """Return `markdown` with each code span in quotes of a kind that it does not contain."""
    return re.sub(r"`([^`]*)`", lambda code: f'"{code[1]}"' if "'" in code[1] else f"'{code[1]}'", markdown)


class MatlabEquivalent(NamedTuple):
    """A group of functions of MATLAB or python-control, and the advice on what to type instead."""

    #: Separated by spaces. They are looked up in any case.
    names: str
    advice: str
    #: Whether it needs no command, so that a prompt prints the advice and runs the rest of the line.
    is_no_op: bool = False


MATLAB_INTRODUCTION = (
    "There are no variables: MULCON holds one plant G and one controller K, and each command works on "
    "those. Commands take words, and no brackets. At a prompt, G = tf(...) sets the plant, as do ss, zpk "
    "and an expression in s. Any name below may be typed as in MATLAB or Python, and says what to type."
)
NO_VARIABLES_ADVICE = (
    "Write the numbers into one line, as in `plant tf(2, [10 1])`; or put the lines in a file, and "
    "`load model.m`."
)

_MODELS = (
    MatlabEquivalent(
        "tf TransferFunction filt",
        "`plant tf(2, [10 1], 'InputDelay', 3)` sets the plant, and so does `plant 2exp(-3s)/(10s+1)`. "
        "A controller is typed as `loop 1 = 0.4(8s+1)/(8s)`, "
        "and `filter 1 lowpass 5` filters it.",
    ),
    MatlabEquivalent("ss StateSpace", "`plant ss([0 1; -2 -3], [0; 1], [1 0], 0)` sets the plant."),
    MatlabEquivalent("zpk ZerosPolesGain", "`plant zpk([], [-1 -2], 4)` sets the plant."),
    MatlabEquivalent(
        "tf('s') s z",
        "s and z need no declaring: type `plant 1/(s+1)`, or `plant 0.1/(z-0.9) dt 0.5` with its period.",
        is_no_op=True,
    ),
    MatlabEquivalent(
        "G sys", "`show plant` prints the plant, and `plant [1/(s+1), 2/(s+3); 0, 1/s]` sets it."
    ),
    MatlabEquivalent(
        "frd idfrd FrequencyResponseData", "`load response.csv` takes a measured frequency response."
    ),
    MatlabEquivalent(
        "dss rss drss", "There are no descriptor or random models. `plants` lists the bundled ones."
    ),
    MatlabEquivalent(
        "InputDelay OutputDelay ioDelay delay delayss totaldelay hasdelay",
        "Dead time is part of the model, and stays exact: `plant 2exp(-3s)/(10s+1)`.",
    ),
    MatlabEquivalent(
        "InputName OutputName TimeUnit chgTimeUnit unit units name names",
        "Names, loads and the time unit go in a plant's file: see `help files`.",
    ),
    MatlabEquivalent(
        "set", "Models have no properties to set. Give them in `plant tf(1, [5 1], 'InputDelay', 2)`."
    ),
    MatlabEquivalent(
        "get tfdata ssdata zpkdata frdata piddata size order isct isdt issiso isproper disp display print",
        "`show plant` prints the plant with its size and order, and `show` the controller.",
    ),
    MatlabEquivalent(
        "c2d sample_system d2d", "`sample 0.5` puts the plant behind a zero-order hold, exactly."
    ),
    MatlabEquivalent(
        "d2c", "`sample off` undoes sampling. A plant that was given in z cannot be made continuous."
    ),
    MatlabEquivalent(
        "pade absorbDelay",
        "Dead time is exact, so plots and margins need no approximation. Algebra asks for an order: "
        "`rlocus pade 2`, `show closed pade 1`.",
    ),
    MatlabEquivalent(
        "minreal sminreal minimal_realization", "`poles` and `zeros` are those of the minimal plant."
    ),
    MatlabEquivalent(
        "ss2tf tf2ss ss2zp zp2ss tf2zp zp2tf ss2ss canon canonical_form similarity_transform residue",
        "There are no conversions, as every command takes every form. `poles` and `zeros` give the roots.",
    ),
    MatlabEquivalent(
        "balred balreal modred hsvd reduce balancmr hankelmr balanced_reduction model_reduction",
        "There is no model reduction. `export design.m` writes the design for a tool that has it.",
    ),
    MatlabEquivalent(
        "linearize linmod findop trim find_eqpt nlsys simulink",
        "There are no nonlinear models. Linearise elsewhere, and `load model.m`. `sector` and "
        "`limit 1 -0.2 0.2` allow for nonlinear inputs.",
    ),
)
_CONNECTIONS = (
    MatlabEquivalent(
        "feedback",
        "The loop is always closed, with negative feedback. `step` and `bode closed` show T, `sigma s` "
        "shows S, and `show closed pade 1` prints T.",
    ),
    MatlabEquivalent(
        "series parallel append blkdiag",
        "Write the product, sum or matrix out: `plant [1/(s+1) * 2/(s+3), 0; 0, 1/(s+2) + 1/s]`. "
        "The controller is already in series with the plant.",
    ),
    MatlabEquivalent(
        "connect interconnect sumblk summing_junction lft sysic",
        "There are no free block diagrams. The loop has a compensator, `k1 [1 0; 0 -1]`, an inner loop, "
        "`minor [0.1 0; 0 -0.02]`, `cascade 1 2`, `feedforward static` and `setpoint filter 2`.",
    ),
    MatlabEquivalent(
        "loopsens gangof4 gangof4_plot getSensitivity getCompSensitivity getLoopTransfer",
        "`sigma s`, `sigma t` and `sigma ks` draw S, T and K S, and `bode` each loop's L.",
    ),
)
_TIME = (
    MatlabEquivalent(
        "step stepplot step_response",
        "`step open` steps the plant alone, as step(G) does. `step` steps the closed loop's set points, and "
        "`step load` its loads. `step until 100` sets the time.",
    ),
    MatlabEquivalent(
        "stepinfo step_info lsiminfo", "`step` gives the closed loop's rise, overshoot and settling."
    ),
    MatlabEquivalent(
        "impulse impulseplot impulse_response",
        "There is no impulse response. `step open` draws the plant's step response, which is its integral.",
    ),
    MatlabEquivalent(
        "initial initialplot initial_response",
        "Every simulation starts at rest. `step load` shows how the loop recovers from a load disturbance.",
    ),
    MatlabEquivalent(
        "lsim lsimplot forced_response input_output_response sim gensig",
        "`simulate upset.csv` runs the closed loop through a table of set points and loads.",
    ),
    MatlabEquivalent("saturation saturate", "`limit 1 -0.2 0.2` bounds an input in simulations."),
)
_FREQUENCY = (
    MatlabEquivalent(
        "bode bodeplot bodemag bode_plot",
        "`bode` draws each loop's L with the others closed, and `bode closed` draws T. For the plant alone "
        "there are `sigma g` and `dna g`; with one loop and a gain of 1, L is the plant.",
    ),
    MatlabEquivalent(
        "nyquist nyquistplot nyquist_plot nyquist_response",
        "`nel` draws each loop's L with the others closed, `dna g` every entry of the plant, and `cl` the "
        "eigenvalues of L.",
    ),
    MatlabEquivalent(
        "nichols nicholsplot nichols_plot ngrid", "`nichols` draws each loop's L, with the contours."
    ),
    MatlabEquivalent(
        "sigma sigmaplot singular_values_plot svd cond",
        "`sigma g` draws the plant's singular values; `sigma s`, `sigma t` and `sigma ks` the closed loop's.",
    ),
    MatlabEquivalent(
        "freqresp evalfr frequency_response", "`response 0.5` gives the plant's response at that frequency."
    ),
    MatlabEquivalent(
        "dcgain", "`response 0` gives the plant's steady-state gains, and `step` the closed loop's offset."
    ),
    MatlabEquivalent(
        "logspace linspace", "`freq 0.01 10` sets the plots' frequencies; `step until 100` the time."
    ),
    MatlabEquivalent("bandwidth", "`bode closed` gives each closed loop's bandwidth."),
    MatlabEquivalent(
        "margin allmargin stability_margins getGainCrossover phase_crossover_frequencies",
        "`margins` gives each loop's gain, phase and delay margins, with the other loops closed.",
    ),
    MatlabEquivalent(
        "norm hinfnorm getPeakGain linfnorm system_norm",
        "`sigma g` and `sigma s` give the peak gain of the plant and of S. There is no H2 norm.",
    ),
    MatlabEquivalent("rga", "`rga` gives the plant's relative gains, and `rga 0.5` those at a frequency."),
    MatlabEquivalent(
        "describing_function popov getSectorIndex sectorplot isPassive",
        "There are no describing functions or passivity indices. `sector` has the circle and Popov criteria.",
    ),
)
_ROOTS = (
    MatlabEquivalent(
        "pole poles eig roots damp esort dsort",
        "`poles` lists the plant's poles, and `poles closed` the closed loop's.",
    ),
    MatlabEquivalent(
        "zero zeros tzero", "`zeros` lists the plant's transmission zeros, and `zeros q` those of G K1."
    ),
    MatlabEquivalent(
        "pzmap pzplot iopzmap pole_zero_plot pole_zero_map",
        "`pzmap` draws the plant's poles and zeros, and `pzmap closed` the closed loop's.",
    ),
    MatlabEquivalent(
        "rlocus rlocusplot rlocfind root_locus root_locus_plot sgrid zgrid",
        "`rlocus pade 2` draws the roots as all the controller's gains grow. Only dead time needs the pade.",
    ),
    MatlabEquivalent(
        "isstable", "`stability` tests the closed loop, and `poles` lists the plant's own poles."
    ),
    MatlabEquivalent(
        "ctrb obsv ctrbf obsvf gram lyap dlyap care dare icare idare",
        "There are no gramians, rank tests or matrix equations. `poles` counts only the minimal plant's.",
    ),
)
_DESIGN = (
    MatlabEquivalent(
        "pid pidstd pi pd leadlag controller",
        "`tune pi ms 1.5` finds controllers. `loop 1 pid 0.5 10 0.3` sets one by hand, as kp, ti and td: "
        "ti is Kp/Ki, and td is Kd/Kp.",
    ),
    MatlabEquivalent("pid2 pidstd2", "`loop 1 pi 0.5 10; setpoint weight 0.7 _` weights a loop's set point."),
    MatlabEquivalent(
        "pidtune pidTuner pidtool rootlocus_pid_designer",
        "`tune pi ms 1.5` tunes all loops at once, and `tune pi gm 3 pm 60` meets margins.",
    ),
    MatlabEquivalent(
        "systune looptune hinfstruct TuningGoal tunablePID",
        "`tune pi smax 2` tunes under limits, which `help tune` lists. `design` also chooses the structure.",
    ),
    MatlabEquivalent(
        "sisotool rltool controlSystemDesigner ltiview linearSystemAnalyzer",
        "In the application, F3 turns the gains while `nel`, `bode` or `step` follows. `next` advises.",
    ),
    MatlabEquivalent(
        "lqr dlqr lqi lqry lqg lqgreg lqe dlqe kalman place acker estim reg",
        "There is no state feedback, and there are no observers. `design` finds output feedback.",
    ),
    MatlabEquivalent(
        "hinfsyn mixsyn musyn dksyn augw makeweight",
        "`weighting s (s/2+0.05)/s; tune pi for hinf` minimizes a weighted norm. `help tune` also "
        "describes tuning for mu, and unstructured controllers of a given order.",
    ),
    MatlabEquivalent(
        "h2syn loopsyn ncfsyn",
        "There is no H2 or loop-shaping synthesis. `help weighting` describes mixed sensitivity and mu.",
    ),
    MatlabEquivalent(
        "mpc nlmpc mpcmove", "There is no model predictive control. `smith` predicts over dead time."
    ),
    MatlabEquivalent(
        "inv pinv decouple decoupler",
        "`k1 inverse` decouples the steady state, and `k1 decouple` the dynamics too.",
    ),
)
_ROBUSTNESS = (
    MatlabEquivalent(
        "diskmargin diskmarginplot disk_margins loopmargin ncfmargin",
        "`robustness` gives the disk margins of all loops at once, and `margins` those of each.",
    ),
    MatlabEquivalent(
        "ureal uss umat ufrd ucomplex umargin ultidyn usample usubs",
        "`vary gains 10%`, `vary delays 25%` and `vary inputs 20%` make a family of plants: see `help vary`. "
        "`weighting input 0.2` adds uncertain dynamics.",
    ),
    MatlabEquivalent(
        "robstab robuststab robgain robustperf wcgain wcdiskmargin wcsigmaplot mussv",
        "`vary inputs 20%; worst` finds the worst member of a family. `robustness` gives disk margins, "
        "and `weighting input 0.2; mu` the structured singular value.",
    ),
)
_IDENTIFICATION = (
    MatlabEquivalent(
        "iddata procest tfest idproc idtf delayest systemIdentification ident",
        "`fit test.csv inputs 2 3 outputs 4 5` fits gains, lags and dead times to a plant test.",
    ),
    MatlabEquivalent(
        "ssest n4sid arx armax oe bj pem polyest greyest nlarx impulseest markov era spa etfe",
        "There are no state-space, polynomial or spectral estimates. `fit test.csv inputs 2 3 outputs 4 5` "
        "fits lags and dead times.",
    ),
    MatlabEquivalent("fitfrd invfreqs", "`load response.csv; fit` fits a model to a frequency response."),
    MatlabEquivalent(
        "compare resid predict goodnessOfFit",
        "`fit check test.csv` scores the plant on a record. `help compare` is about comparing designs.",
    ),
)
_WORKSPACE = (
    MatlabEquivalent("exit", "It works, and is the same as `quit`."),
    MatlabEquivalent(
        "load open read importdata loadmat", "`load model.m` takes a plant from .m, .mat or .yaml."
    ),
    MatlabEquivalent(
        "readtable readmatrix csvread xlsread read_csv loadtxt",
        "`fit test.csv inputs 2 3 outputs 4 5` reads a plant test, and `load response.csv` a response.",
    ),
    MatlabEquivalent(
        "run", "`source lag-masses` replays a script of commands. `load model.m` reads MATLAB's."
    ),
    MatlabEquivalent(
        "save savemat diary", "`save design.yaml` keeps the design; `save design.mul` its commands."
    ),
    MatlabEquivalent(
        "saveas savefig exportgraphics writematrix publish",
        "`nel; export loci.svg` writes a figure, `export design.m` a script, and `report design.html` all.",
    ),
    MatlabEquivalent(
        "who whos workspace ans",
        "There are no variables. `show` prints the design, and `mark` lists those that are kept.",
    ),
    MatlabEquivalent(
        "ls dir cd pwd cat type edit addpath",
        "There is no shell. Tab completes a file's name; `plants` and `sessions` list what is bundled.",
    ),
    MatlabEquivalent("doc lookfor man demo", "`help` lists the commands, and `help tune` explains one."),
    MatlabEquivalent("plot semilogx semilogy loglog", "Name the plot alone: `nel`, `bode`, `dna` or `step`."),
    MatlabEquivalent(
        "xlim ylim axis zoom", "`freq 0.01 10` and `step until 100` set ranges. F4 zooms and pans."
    ),
    MatlabEquivalent(
        "for while if function def lambda",
        "There are no loops, conditions or functions. For those, import mulcon in Python.",
    ),
    MatlabEquivalent(
        "clear clearvars clc cls clf close format",
        "There is no need: `load wood-berry`, or any other plant, starts a new design.",
        is_no_op=True,
    ),
    MatlabEquivalent("%", "A comment starts with # here.", is_no_op=True),
    MatlabEquivalent(
        "import from pkg",
        "There is nothing to import. `load model.m` opens a plant; `help matlab` says what to type.",
        is_no_op=True,
    ),
    MatlabEquivalent(
        "figure subplot subplots grid title xlabel ylabel legend drawnow plt",
        "Figures draw and label themselves: type `nel`, `bode` or `step`.",
        is_no_op=True,
    ),
    MatlabEquivalent(
        "hold",
        "To draw designs together, mark each: `mark old; k2 0.3 -0.05; mark new; compare old new step`.",
        is_no_op=True,
    ),
)

EQUIVALENT_SECTIONS = {
    "Models": _MODELS,
    "Connections": _CONNECTIONS,
    "Time responses": _TIME,
    "Frequency responses": _FREQUENCY,
    "Poles and zeros": _ROOTS,
    "Design": _DESIGN,
    "Robustness": _ROBUSTNESS,
    "Identification": _IDENTIFICATION,
    "Files, figures and the workspace": _WORKSPACE,
}
#: By each name, in lower case.
EQUIVALENTS = {
    name: row for rows in EQUIVALENT_SECTIONS.values() for row in rows for name in row.names.lower().split()
}
