"""CMSIS-DSP's float kernels, wrapped so that they are built and counted as a controller is."""

import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from zedloop.codegen.interface import Interface, Source

VERSION = "1.10.3"
# The macro does without the CMSIS core headers, which only the fixed-point kernels need.
# Contraction is gcc's default, and gives CMSIS its fused multiply-adds.
PLAIN = ("-D__GNUC_PYTHON__", "-ffp-contract=fast", "-O2")
BEST = (*PLAIN, "-O3", "-flto")

# Only declares what the firmware build looks for. The definitions return no status, so that
# CMSIS is not charged for one.
HEADER = """typedef struct { char unused; } cmsis_state;
void cmsis_init(cmsis_state *s);
int cmsis_step(cmsis_state *s, const float *in, float *out);
"""


@cache
def _library():
    """The text of the source package's C files, by their path in it."""
    print(f"Fetching cmsisdsp {VERSION} with pip", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-binary", "cmsisdsp"]
        done = subprocess.run(
            [*pip, "--dest", folder, f"cmsisdsp=={VERSION}"], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"pip could not fetch CMSIS-DSP:\n{done.stderr}")
        with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
            return {
                member.name.partition("/")[2]: archive.extractfile(member)
                .read()
                .decode(errors="replace")
                for member in archive
                if member.name.endswith((".c", ".h"))
            }


def _wrapped(inputs, outputs, kernels, code):
    files = {}
    for path, text in _library().items():
        folder, _, rest = path.partition("/")
        if folder in ("Include", "PrivateInclude"):
            files[rest] = text
        elif folder == "Source" and Path(path).stem in kernels:
            files[Path(path).name] = text
    # The state is static and the instances are constant, which lets -flto do its best.
    files |= {"cmsis.h": HEADER, "cmsis.c": f'#include "arm_math.h"\n{code}'}
    return Source(Interface("cmsis", inputs, outputs), files)


def _numbers(values):
    return "{" + ", ".join(f"{float(x).hex()}f" for x in np.float32(values).ravel()) + "}"


def biquads(sections):
    """The cascade of transposed biquads for scipy's second-order sections."""
    coefficients = np.hstack([sections[:, :3], -sections[:, 4:]])
    code = f"""
static const float coefficients[] = {_numbers(coefficients)};
static float x[{2 * len(sections)}];
static const arm_biquad_cascade_df2T_instance_f32 filter = {{{len(sections)}, x, coefficients}};
void cmsis_init(void *s) {{ memset(x, 0, sizeof x); }}
void cmsis_step(void *s, const float *restrict in, float *restrict out)
{{
    arm_biquad_cascade_df2T_f32(&filter, in, out, 1);
}}
"""
    return _wrapped(1, 1, ["arm_biquad_cascade_df2T_f32"], code)


def state_space(A, B, C, D):
    """Four matrix-vector products and two sums."""
    (outputs, inputs), states = D.shape, len(A)
    code = "".join(
        f"static const float {name}_data[] = {_numbers(M)};\n"
        f"static const arm_matrix_instance_f32 {name} = "
        f"{{{M.shape[0]}, {M.shape[1]}, (float *){name}_data}};\n"
        for name, M in zip("ABCD", (A, B, C, D), strict=True)
    )
    code += f"""
static float x[{states}];
void cmsis_init(void *s) {{ memset(x, 0, sizeof x); }}
void cmsis_step(void *s, const float *restrict in, float *restrict out)
{{
    float left[{max(states, outputs)}], right[{max(states, outputs)}];
    arm_mat_vec_mult_f32(&C, x, left);
    arm_mat_vec_mult_f32(&D, in, right);
    arm_add_f32(left, right, out, {outputs});
    arm_mat_vec_mult_f32(&A, x, left);
    arm_mat_vec_mult_f32(&B, in, right);
    arm_add_f32(left, right, x, {states});
}}
"""
    return _wrapped(inputs, outputs, ["arm_mat_vec_mult_f32", "arm_add_f32"], code)
