"""The words on the Problem page: each field's caption, tooltip and placeholder."""

_MATRIX = "Type [1 0.1; 0 1], diag([1 10]) or 0.1*eye(2), paste cells from a spreadsheet, or drop a CSV file."
_WEIGHT = "A scalar, a diagonal or a matrix."
_EACH = "One value for all, or one for each. inf is allowed."
_DOMAIN = "The box of states on which networks are trained, tested and certified. It is not a limit."
_NAMES = "Separated by commas. They label the plots and the exported files."

FIELD_TEXTS = {
    "name": ("Name", "The problem's title.", "Untitled"),
    "sample_time": ("Sample time", "The time between two moves.", "1"),
    "A": ("State matrix A", _MATRIX, "[1 0.1; 0 1]"),
    "B": ("Input matrix B", f"One row per state and one column per input. {_MATRIX}", "[0; 0.1]"),
    "states": ("State names", _NAMES, "x1, x2, …"),
    "inputs": ("Input names", _NAMES, "u1, u2, …"),
    "Q": ("State weight Q", f"{_WEIGHT} Larger values hold the states tighter.", "1"),
    "R": ("Input weight R", f"{_WEIGHT} Larger values give gentler moves.", "1"),
    "P": ("Terminal weight P", f"riccati, stage (P = Q) or lyapunov. Or numbers: {_WEIGHT.lower()}", "riccati"),
    "horizon": ("Horizon N", "How many moves the MPC plans ahead.", "10"),
    "u_min": ("Input bounds, lower", _EACH, "-inf"),
    "u_max": ("Input bounds, upper", _EACH, "inf"),
    "x_min": ("State domain, from", _DOMAIN, ""),
    "x_max": ("State domain, to", _DOMAIN, ""),
    "C": ("Output matrix C", f"y = C x. Left empty, the outputs are the states. {_MATRIX}", "identity"),
    "outputs": ("Output names", _NAMES, "the states, or y1, y2, …"),
    "tracked": ("Tracked outputs", "The names of the outputs that follow a reference.", "none"),
    "r_min": ("References, from", "The range of references to train for.", ""),
    "r_max": ("References, to", "The range of references to train for.", ""),
    "R_rate": ("Rate weight", f"On the change of the input in one step. {_WEIGHT}", "0"),
    "du_min": ("Change per step, lower", _EACH, "-inf"),
    "du_max": ("Change per step, upper", _EACH, "inf"),
    "y_min": ("Output limits, lower", _EACH, "-inf"),
    "y_max": ("Output limits, upper", _EACH, "inf"),
    "y_penalty": ("Penalty", "The weight on the squared violation. The default is scaled to the cost.", "automatic"),
    "rules": ("Rules", "1 keeps the law of a design from an earlier release. Clear it for the present rules.", ""),
}

SECTIONS = (
    ("Outputs", "Signals to track or to limit.", (("C", "outputs"),)),
    ("Set points", "Make outputs follow a reference.", (("tracked", "r_min", "r_max"),)),
    ("Rate weight and limits", "Slow the inputs down.", (("R_rate", "du_min", "du_max"),)),
    ("Soft output limits", "Keep outputs or states in a range, at a price.", (("y_min", "y_max", "y_penalty"),)),
)
