"""The estimator and the memory around the law, in C, and the closed loop that tests them."""

from collections.abc import Iterator

import numpy as np

from htmpc.common.arrays import Array
from htmpc.exporters.task import ExportTask
from htmpc.networks.c_layers import CProgram


def prototypes(task: ExportTask) -> list[str]:
    name, real = task.name, task.precision
    return [
        f"void {name}_reset({real} *memory, const {real} *signals, const {real} *u)",
        f"void {name}_update({real} *memory, const {real} *signals, {real} *u)",
        f"void {name}_override({real} *memory, const {real} *u)",
    ]


def work(task: ExportTask) -> tuple[int, int]:
    """How many numbers an update keeps on its stack, and its multiply-adds, apart from the law's."""
    estimator, size = task.problem.estimator, task.problem.vector_size
    return 2 * size + estimator.n_measured, estimator.prediction.size + 2 * estimator.observation.size


def functions(task: ExportTask, program: CProgram) -> list[str]:
    problem, name, real, estimator = task.problem, task.name, task.precision, task.problem.estimator
    m, size, p, count = problem.n_inputs, problem.vector_size, estimator.n_measured, len(problem.signal_names)
    signal_op, u_op = program.table(estimator.signal_origin), program.table(problem.u_op)
    limit, zero, (reset, update, override) = program.literal(estimator.limit), program.literal(0), prototypes(task)
    put_in = []
    if estimator.given_places:
        place = f"{program.table(estimator.given_places, 'unsigned short')}[i - {p}]"
        put_in = [
            f"    for (i = {p}; i < {count}; ++i) {{",
            f"        int k = {place};",
            f"        q[k] = {name}_departure(signals[i], {signal_op}[i], q[k]);",
            "    }",
        ]

    def product(matrix: Array, vector: str) -> str:
        return f"{name}_dot({program.table(matrix)} + {matrix.shape[1]} * i, {vector}, {matrix.shape[1]})"

    return [
        "",
        f"static {real} {name}_dot(const {real} *row, const {real} *x, int n)",
        *("{", f"    {real} sum = {zero};", "    int j;", "    for (j = 0; j < n; ++j) sum += row[j] * x[j];"),
        *("    return sum;", "}", ""),
        "/* v - origin, kept from overflowing, or `otherwise` if v is NaN or infinite. */",
        f"static {real} {name}_departure({real} v, {real} origin, {real} otherwise)",
        *("{", f"    {real} gap = v - origin;", f"    gap = gap > -{limit} ? gap : -{limit};"),
        *(f"    gap = gap < {limit} ? gap : {limit};", f"    return v - v == {zero} ? gap : otherwise;", "}", ""),
        *(reset, "{", f"    {real} now[{count + m}];", "    int i;"),
        f"    for (i = 0; i < {count}; ++i) now[i] = {name}_departure(signals[i], {signal_op}[i], {zero});",
        f"    for (i = 0; i < {m}; ++i) now[{count} + i] = {name}_departure(u[i], {u_op}[i], {zero});",
        f"    for (i = 0; i < {m + size}; ++i) memory[i] = {product(estimator.resting, 'now')};",
        *("}", "", update, "{", f"    {real} q[{size}], in[{size}], error[{p}], invalid = {zero};", "    int i;", ""),
        "    /* Predict from the last move, and put in the references and the measured disturbances. */",
        f"    for (i = 0; i < {size}; ++i) q[i] = {product(estimator.prediction, 'memory')};",
        *put_in,
        "",
        "    /* Correct, unless a measurement is missing. */",
        f"    for (i = 0; i < {p}; ++i) invalid += signals[i] - signals[i];",
        f"    for (i = 0; i < {p}; ++i) {{",
        f"        {real} gap = {name}_departure(signals[i], {signal_op}[i], {zero});",
        f"        error[i] = invalid == {zero} ? gap - {product(estimator.observation, 'q')} : {zero};",
        "    }",
        f"    for (i = 0; i < {size}; ++i) {{",
        f"        memory[{m} + i] = {name}_departure(q[i] + {product(estimator.correction, 'error')}, {zero}, {zero});",
        f"        in[i] = memory[{m} + i] + {program.table(problem.layout.origin)}[i];",
        "    }",
        *("", f"    {name}_step(in, u);", f"    {name}_override(memory, u);", "}", ""),
        *(override, "{", "    int i;"),
        f"    for (i = 0; i < {m}; ++i) memory[i] = {name}_departure(u[i], {u_op}[i], memory[i]);",
        "}",
    ]


def closed_loop(task: ExportTask, program: CProgram) -> list[str]:
    """`_loop_moves` are the engine's, and `_loop` gives this code's, on a plant that it steps in double precision."""
    name, real, loop, guard = task.name, task.precision, task.loop, task.name.upper()
    size, dropped = len(loop.A), np.argwhere(np.isnan(loop.signals))

    def table(title: str, values: Array) -> Iterator[str]:
        rows = np.nan_to_num(np.atleast_2d(values))
        yield f"static const double {name}_loop_{title}[{len(rows)}][{rows.shape[1]}] = {{"
        yield from (f"    {{{', '.join(map(repr, row))}}}," for row in rows.tolist())
        yield "};"

    tables = vars(loop) | {"drive": loop.drive - loop.B @ task.problem.u_op}
    return [
        "",
        f"#define {guard}_LOOP_STEPS {len(loop.moves)}",
        *(line for title, values in tables.items() for line in table(title, values)),
        "",
        "/* Step k of a closed loop on a simulated plant, whose state is z. Gives the move in u. */",
        f"static void {name}_loop(int k, double *z, {real} *memory, {real} *u)",
        "{",
        f"    {real} signals[{guard}_SIGNALS];",
        f"    double next[{size}];",
        f"    volatile {real} zero = {program.literal(0)};",
        "    int i, j;",
        f"    for (i = 0; i < {size} && k == 0; ++i) z[i] = {name}_loop_start[0][i];",
        f"    for (i = 0; i < {guard}_SIGNALS; ++i) {{",
        f"        double sum = {name}_loop_signals[k][i];",
        f"        for (j = 0; j < {size}; ++j) sum += {name}_loop_sensors[i][j] * z[j];",
        f"        signals[i] = ({real})sum;",
        "    }",
        f"    if (k == {dropped[0, 0] if len(dropped) else -1}) signals[0] = zero / zero;",
        f"    for (i = 0; i < {guard}_OUTPUTS; ++i) u[i] = ({real}){name}_loop_u0[0][i];",
        f"    if (k == 0) {name}_reset(memory, signals, u);",
        f"    {name}_update(memory, signals, u);",
        f"    for (i = 0; i < {size}; ++i) {{",
        f"        next[i] = {name}_loop_drive[k][i];",
        f"        for (j = 0; j < {size}; ++j) next[i] += {name}_loop_A[i][j] * z[j];",
        f"        for (j = 0; j < {guard}_OUTPUTS; ++j) next[i] += {name}_loop_B[i][j] * (double)u[j];",
        "    }",
        f"    for (i = 0; i < {size}; ++i) z[i] = next[i];",
        "}",
    ]


def loop_statements(task: ExportTask, for_each_move: str) -> list[str]:
    """Runs that loop. The statement sees u[i] at step k."""
    guard = task.name.upper()
    return [
        "    {",
        f"        double z[{len(task.loop.A)}] = {{0}};",
        f"        {task.precision} memory[{guard}_MEMORY] = {{0}};",
        f"        for (k = 0; k < {guard}_LOOP_STEPS; ++k) {{",
        f"            {task.name}_loop(k, z, memory, u);",
        f"            for (i = 0; i < {guard}_OUTPUTS; ++i) {for_each_move}",
        "        }",
        "    }",
    ]
