"""Small hand-written controllers, for testing what builds and runs them."""

import numpy as np

from zedloop.codegen.interface import Interface, Source


def hand_written(body, arithmetic="float32", parameters=0, before="", files=None, init=None):
    """A controller `c` with two inputs, two outputs and the state x[2]. T is its number type."""
    fixed = arithmetic.startswith("q")
    scales = (2.0 ** -int(arithmetic[1:]), 3 * 2.0 ** -int(arithmetic[1:])) if fixed else ()
    interface = Interface("c", 2, 2, parameters, arithmetic, scales, scales)
    p = "const T *p, " if parameters else ""
    step = f"c_status c_step(c_state *s, const T *in, {p}T *out)"
    header = f"""#ifndef C_H
#define C_H
#include <stdint.h>
#ifdef __cplusplus
extern "C" {{
#endif
typedef {interface.c_type} T;
typedef struct {{ T x[2]; }} c_state;
typedef int c_status;
void c_init(c_state *s);
{step};
#ifdef __cplusplus
}}
#endif
#endif
"""
    init = "s->x[0] = 0; s->x[1] = 0;" if init is None else init
    code = (
        f'#include "c.h"\n{before}\nvoid c_init(c_state *s) {{ {init} }}\n{step}\n{{\n{body}\n}}\n'
    )
    return Source(interface, {"c.h": header, "c.c": code, **(files or {})})


def lag(arithmetic="float32", parameters=0):
    """Two lags with a status, which `lag_answers` repeats in numpy."""
    if arithmetic.startswith("q"):
        update = "s->x[i] = (T)(s->x[i] / 2 + in[i] / 4);"
    else:
        update = f"s->x[i] = (T)0.7 * s->x[i] + {'p[0]' if parameters else '(T)0.3'} * in[i];"
    body = f"for (int i = 0; i < 2; i++) {{ {update} out[i] = s->x[i]; }} return in[0] < 0 ? 3 : 0;"
    return hand_written(body, arithmetic, parameters)


def lag_answers(source, inputs, parameters=None):
    """The raw outputs and the statuses of `lag`, for real inputs."""
    raw = source.interface.to_raw(inputs)
    kind = raw.dtype.type
    x, outputs = np.zeros(2, kind), np.zeros_like(raw)
    with np.errstate(all="ignore"):
        for k, row in enumerate(raw):
            if source.interface.input_scales:
                x = (np.trunc(x / 2) + np.trunc(row / 4)).astype(kind)
            else:
                gain = parameters[k, 0] if source.interface.parameters else 0.3
                x = kind(0.7) * x + kind(gain) * row
            outputs[k] = x
    return outputs, np.where(raw[:, 0] < 0, 3, 0)


def noise(rows=200, columns=2, seed=1):
    return np.random.default_rng(seed).normal(size=(rows, columns))
