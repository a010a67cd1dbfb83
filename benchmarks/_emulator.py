"""Builds C for a Cortex-M4, and runs it in QEMU. Needs arm-none-eabi-gcc and qemu-system-arm."""

import subprocess
from pathlib import Path

import numpy as np

BOARD = Path(__file__).parent / "cortex_m4"
FLAGS = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-O2"]
FLAGS += ["-ffunction-sections", "-fdata-sections"]
# Each instruction takes 1,024 ns of the emulator's time, and the board's timer ticks every 40 ns.
TICKS_PER_INSTRUCTION = 1024 / 40


def build(folder, arguments, libraries=("-nostdlib", "-lgcc")):
    """`arguments` are sources and flags. One source has `int run(void)`, which gives 0 for success."""
    linking = [BOARD / "startup.c", "-T", BOARD / "link.ld", "-nostartfiles", "-Wl,--gc-sections", *libraries]
    subprocess.run(["arm-none-eabi-gcc", *FLAGS, *arguments, *linking, "-o", "image.elf"], cwd=folder, check=True)
    return Path(folder) / "image.elf"


def run(image):
    """The exit status, and what the program printed."""
    board = ["-M", "mps2-an386", "-icount", "shift=10", "-semihosting", "-nodefaults", "-display", "none"]
    done = subprocess.run(["qemu-system-arm", *board, "-kernel", image], capture_output=True, text=True, timeout=900)
    return done.returncode, "\n".join(line for line in done.stderr.splitlines() if not line.startswith("qemu-system"))


def sizes(image):
    """Bytes of flash, which holds the first values of variables too, and of static RAM."""
    printed = subprocess.check_output(["arm-none-eabi-size", image], text=True)
    text, data, zeroed = map(int, printed.split()[6:9])
    return np.array([text + data, data + zeroed])


def measure(folder, arguments, states, outputs, warm=False, **linking):
    """For `controller_step`: the instructions at each state, the moves, bytes of stack, and the image's sizes."""
    rows = ",\n".join("{" + ", ".join(f"{float(value).hex()}f" for value in row) + "}" for row in states.astype("f4"))
    header = f"enum {{ STATES = {len(states)} }};\nstatic const float states[][{states.shape[1]}] = {{\n{rows}}};\n"
    (Path(folder) / "states.h").write_text(header)
    defined = [f"-DINPUTS={states.shape[1]}", f"-DOUTPUTS={outputs}", f"-DWARM={int(warm)}", "-DREAL=float", "-I."]
    image = build(folder, [*defined, BOARD / "measure.c", *arguments], **linking)
    status, printed = run(image)
    if status:
        raise RuntimeError(f"The emulated program failed: {printed[-200:]}")
    words = np.array([int(word, 16) for word in printed.split()], dtype=np.uint32)
    each = words[:-1].reshape(len(states), -1)
    return np.rint(each[:, 0] / TICKS_PER_INSTRUCTION), each[:, 1:].copy().view("f4"), int(words[-1]), sizes(image)


def idle(folder, states, outputs, instructions=0):
    """The same for a step that does nothing, which is the harness's own part."""
    return measure(folder, [f"-DIDLE={instructions}", BOARD / "idle.c"], states, outputs)
