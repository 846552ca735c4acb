"""Count the ARM instructions of the NEON path and of the portable one, under QEMU, where no time can be measured.

    OPRISK_COUNT=1 .ci/platforms

That builds for aarch64 and calls this script with the command of its emulated Python. QEMU logs each block of the
kernel's code as it is translated and each time that it runs. Instructions differ in cost, so this is only a guide.
"""

import re
import subprocess
import sys
from pathlib import Path

RUN = """if True:
    import sys, oprisk
    from oprisk import _core
    print(*(line.split()[0] for line in open("/proc/self/maps") if _core.__file__ in line), flush=True)
    model = oprisk.paper.model() if sys.argv[1] == "paper" else oprisk.Model.load(sys.argv[1])
    oprisk.simulate(model, 60, 512, 1, 1, instructions=sys.argv[2])
"""
MODELS = {
    "the paper's model": "paper",
    "every further part": Path(__file__).parents[1] / "tests/record/bulk_model.json",
}


def count(emulator, python, model, instructions):
    command = [*python, "-c", RUN, str(model), instructions]
    ends = re.findall(
        "[0-9a-f]+", subprocess.run([emulator, *command], capture_output=True, text=True, check=True).stdout
    )
    logging = ["-d", "in_asm,exec,nochain", "-dfilter", f"0x{ends[0]}..0x{ends[-1]}"]
    sizes, block, total = {}, None, 0
    with subprocess.Popen(
        [emulator, *logging, *command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as run:
        for line in run.stderr:
            if line.startswith("Trace"):
                total += sizes[int(line.split("/")[1], 16)]
            elif line.startswith("IN:"):
                block = None
            elif line.startswith("0x"):
                if block is None:
                    sizes[block := int(line.partition(":")[0], 16)] = 0
                sizes[block] += 1
    return total


if __name__ == "__main__":
    for name, model in MODELS.items():
        portable, neon = (count(sys.argv[1], sys.argv[2:], model, path) for path in ("portable", "neon"))
        print(
            f"{name}: {portable:,} portable instructions, {neon:,} with NEON, a ratio of {portable / neon:.2f}"
        )
