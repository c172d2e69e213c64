"""Fixed-point code, compiled strictly and run on raw counts under the sanitiser."""

import subprocess

import numpy as np
from scipy import signal
from support.c_code import STRICT, code_for, run, write
from support.tools import need

UBSAN = ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
# A row is a flag, the inputs and the outputs. With the flag set, a reset comes before the step.
DRIVER = """
static void drive_NAME(void)
{
    int32_t row[1 + UPPER_INPUTS + UPPER_OUTPUTS];
    NAME_state s;
    memset(&s, 0x5A, sizeof s);
    NAME_init(&s);
    while (fread(row, sizeof row, 1, stdin) == 1) {
        TYPE in[UPPER_INPUTS], out[UPPER_OUTPUTS];
        for (int i = 0; i < UPPER_INPUTS; i++) in[i] = (TYPE)row[1 + i];
        for (int i = 0; i < UPPER_OUTPUTS; i++) out[i] = (TYPE)row[1 + UPPER_INPUTS + i];
        if (row[0] && NAME_reset(&s, in, out)) abort();
        if (NAME_step(&s, in, out)) abort();
        for (int i = 0; i < UPPER_OUTPUTS; i++) put(out[i]);
        STATES
    }
}
"""


def fixed(model, arithmetic="q15", input_range=1.0, output_range=1.0, name="k", **options):
    if options.get("limits") is not None:
        options["limits"] = np.broadcast_to(options["limits"], (model.outputs, 2)).astype(float)
    options["input_range"] = np.ones(model.inputs) * input_range
    options["output_range"] = np.ones(model.outputs) * output_range
    return code_for(model, name, arithmetic=arithmetic, **options)


def full_scale(generated):
    return 2 ** (8 * generated.source.interface.dtype.itemsize - 1)


def state_signals(generated):
    return [each for each in generated.fixed_point["signals"] if each["name"].startswith("x[")]


class Program:
    """Several controllers in one executable, which saves compiling each."""

    def __init__(self, folder, *generated):
        need("gcc")
        self.folder = folder
        main = "".join(f"#include <{name}.h>\n" for name in ("stdint", "stdio", "stdlib", "string"))
        main += "static void put(int32_t v) { fwrite(&v, sizeof v, 1, stdout); }\n"
        calls = ""
        for each in generated:
            io, count = each.source.interface, len(state_signals(each))
            states = f"for (int i = 0; i < {count}; i++) put(s.x[i]);" if count else ""
            text = DRIVER.replace("STATES", states).replace("TYPE", io.c_type)
            main += f'#include "{io.name}.c"\n'
            main += text.replace("UPPER", io.name.upper()).replace("NAME", io.name)
            calls += f'if (!strcmp(argv[argc - 1], "{io.name}")) drive_{io.name}();\n'
        write(folder, *(each.source for each in generated))
        (folder / "main.c").write_text(f"{main}int main(int argc, char **argv) {{\n{calls}}}\n")
        run(folder, "gcc", *STRICT, *UBSAN, "main.c", "-o", "main")

    def trace(self, generated, counts, resets=None):
        """The raw outputs and states. `resets` maps a row to the output asked for there."""
        io = generated.source.interface
        counts = np.reshape(counts, (-1, io.inputs))
        rows = np.zeros((len(counts), 1 + io.inputs + io.outputs), dtype="<i4")
        rows[:, 1 : 1 + io.inputs] = counts
        for row, wanted in (resets or {}).items():
            rows[row, 0], rows[row, 1 + io.inputs :] = 1, wanted
        command = [self.folder / "main", io.name]
        done = subprocess.run(command, input=rows.tobytes(), capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        found = np.frombuffer(done.stdout, "<i4").reshape(len(rows), -1).astype(np.int64)
        return found[:, : io.outputs], found[:, io.outputs :]

    def run(self, generated, counts, resets=None):
        return self.trace(generated, counts, resets)[0]


def response(model, inputs):
    """scipy's answer, with the model's delay."""
    inputs = np.reshape(inputs, (-1, model.inputs)).astype(float)
    inputs = np.vstack([np.zeros((model.delay_samples, model.inputs)), inputs])[: len(inputs)]
    if not model.states:
        return inputs @ model.D.T
    return signal.dlsim((model.A, model.B, model.C, model.D, 1), inputs)[1]


def worst_case(generated, samples, *models):
    """For each output, full scale with the sign of the reversed impulse response: of one model,
    or of the difference of two."""
    top, inputs = full_scale(generated), models[0].inputs
    kicks = np.eye(samples, 1) * np.eye(inputs)[:, None]
    impulses = [np.stack([response(model, kick) for kick in kicks], axis=2) for model in models]
    signs = (impulses[0] - sum(impulses[1:]))[::-1].transpose(1, 0, 2).reshape(-1, inputs)
    return np.where(signs >= 0, top - 1, -top)


def extremes(generated, samples, rng):
    """Both ends of the range, held and alternating, and then at random."""
    top, shape = full_scale(generated), (samples, generated.source.interface.inputs)
    ones = np.ones(shape, dtype=bool)
    turns = ones & (np.arange(samples) % 2 == 0)[:, None]
    return np.where(np.vstack([ones, ~ones, turns, rng.random(shape) < 0.5]), top - 1, -top)


def errors(generated, model, counts, outputs, limits=(-np.inf, np.inf)):
    """Each output's largest distance from a model whose output is saturated, in real units."""
    io, top = generated.source.interface, full_scale(generated)
    ends = np.multiply(io.output_scales, top)
    expected = response(model, np.reshape(counts, (-1, io.inputs)) * io.input_scales)
    expected = np.clip(np.clip(expected, *limits), -ends, ends)
    return np.abs(outputs * io.output_scales - expected).max(axis=0)
