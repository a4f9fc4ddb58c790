"""Each shipped agent on a Cortex-M4F: its flash and RAM, and its actions on qemu's MPS2 AN386 board.

Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. qemu gives no true times.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from deployment import flash_and_static_ram, record_episode
from timing import print_header, print_row

from fbsde_gym import FBSDEAgent
from fbsde_gym.envs.registration import ALL_TASKS

GCC = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2"
QEMU = "qemu-system-arm -machine mps2-an386 -nographic -semihosting -kernel firmware"
FIRMWARE = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#define PILOT_DECLARATIONS_ONLY
#include "pilot.c"
#include "episode.h"

enum { PAINT = 0x5a5a5a5a, WORDS = 8192 };
extern void _start(void);

static void reset(void)
{
    *(volatile unsigned *)0xe000ed88 |= 0xfu << 20; /* switch the floating-point unit on */
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {(void (*)(void))0x20400000, reset};

int main(void)
{
    static float u[PILOT_CONTROL_SIZE], state[PILOT_STATE_SIZE], gap;
    volatile unsigned *top;
    int unused = 0;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= WORDS; i++) top[-i] = PAINT;
    for (int k = 0; k < STEPS; k++) {
        pilot_act(observations[k], u, state);
        for (int j = 0; j < PILOT_CONTROL_SIZE; j++) gap = fmaxf(gap, fabsf(u[j] - actions[k][j]));
    }
    while (top[unused - WORDS] == PAINT) unused++;
    printf("%g %d", gap, 4 * (WORDS - unused) + (int)sizeof state);
    exit(0);
}
"""

if __name__ == "__main__":
    print_header("shipped agent", "flash", "RAM", "largest gap to `predict`, over the control's range")
    for task in ALL_TASKS:
        with tempfile.TemporaryDirectory() as name:
            folder, agent = Path(name), FBSDEAgent.pretrained(task)
            record_episode(agent, folder)
            (folder / "firmware.c").write_text(FIRMWARE)
            for arguments in (
                "-std=c99 -pedantic -Wall -Wextra -Werror -c pilot.c",
                "pilot.o -lm --specs=nano.specs -nostartfiles -Wl,--gc-sections,-e,pilot_act -o alone",
                "firmware.c pilot.o -lm --specs=rdimon.specs -Wl,--section-start=.vectors=0 -o firmware",
            ):
                subprocess.run(f"{GCC} {arguments}".split(), cwd=folder, check=True)
            gap, stack_and_state = map(float, subprocess.check_output(QEMU.split(), cwd=folder, timeout=60).split())
            flash, static = flash_and_static_ram("arm-none-eabi-size", folder / "alone")
            share = gap / np.min(2 * agent.problem.u_scale)
            print_row(
                task[5:-3], f"{flash / 1000:.0f} kB", f"{(static + stack_and_state) / 1000:.1f} kB", f"{share:.0e}"
            )
