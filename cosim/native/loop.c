/* The stepping loop. Sizes and features are macros, so that each shape compiles to tight code.
 *
 * Sizes: STATES of z; INPUTS, COMMANDS and PARAMETERS of the controller; OUTPUTS and REFERENCES;
 * DELTA, MODEL_DELTA, MODEL_STATES and MODEL_DELAY.
 * A run with EVENTS walks from event to event in ticks of 2^-BITS samples. Any other takes one
 * product for a whole sample.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "algebra.h"
#include "loop.h"

#define Z PADDED(STATES)
#define SAMPLED (OUTPUTS + REFERENCES + PARAMETERS)
#define OBSERVED (4 * OUTPUTS) /* a quad for each: y, its target, the analog loop's y, nothing */
#define EQUATIONS (Z + PADDED(SAMPLED) + OBSERVED)
#define MODEL_ROWS (MODEL_STATES + COMMANDS)
#define MODEL_COLUMNS (MODEL_STATES + INPUTS)
#define CALLED (INPUTS + PARAMETERS + COMMANDS + 1)
#define TICKS ((int64_t)1 << BITS)
#define NEVER INT64_MAX
#define HUGE_SIGNAL 1e100

INLINE void apply_settings(zedloop_loop *l, double *z, int64_t now)
{
    for (; l->setting_tick[l->setting] <= now; l->setting++) {
        z[l->setting_index[l->setting]] = l->setting_value[l->setting];
    }
}

/* Takes in one observation. A corner has no `glance`: it counts for peaks, but not for means. */
INLINE void tally(double *seen, const double *band, const double *row, double time, int glance,
                  double *trace)
{
    EACH(i, OUTPUTS) {
        const double y = row[4 * i], error = row[4 * i + 1] - y;
        double *own = seen + i;
        own[0] = larger(own[0], y);
        own[OUTPUTS] = larger(own[OUTPUTS], -y);
        own[2 * OUTPUTS] = larger(own[2 * OUTPUTS], fabs(error));
        own[3 * OUTPUTS] = larger(own[3 * OUTPUTS], fabs(row[4 * i + 2] - y));
        if (y < band[i] || y > band[OUTPUTS + i]) own[4 * OUTPUTS] = larger(own[4 * OUTPUTS], time);
        if (glance >= 0) own[5 * OUTPUTS] += error * error;
    }
    if (trace && glance >= 0) {
        memcpy(trace + CALLED + OUTPUTS + glance * OBSERVED, row, OBSERVED * sizeof *row);
    }
}

#include "events.h"

/* The parameters, and those held inside their ranges. Says whether the latter have moved. */
INLINE int schedule(const zedloop_loop *l, const double *sampled, double *p, double *inside)
{
    int moved = 0;
    EACH(j, PARAMETERS) {
        const double *rule = l->schedule + 6 * j;
        const double source = sampled[(int)rule[0]], before = inside[j];
        p[j] = rule[2] + rule[1] * (rule[3] != 0.0 ? fabs(source) : source);
        inside[j] = clamp(p[j], rule[4], rule[5]);
        moved |= inside[j] != before;
    }
    return moved;
}

INLINE double convert(double value, const double *converter)
{
    value = converter[0] > 0.0 ? converter[0] * rint(value / converter[0]) : value;
    return clamp(value, converter[1], converter[2]);
}

/* Steps the float64 model, and records how far the code's output is from its own. */
INLINE void compare(zedloop_loop *l, const double *in, const double *out)
{
    enum { STRIDE = PADDED(MODEL_ROWS) + PADDED(MODEL_DELTA) };
    double v[MODEL_COLUMNS + PADDED(MODEL_DELTA)], result[PADDED(MODEL_ROWS)], push[2 * COMMANDS];
    double steady[PADDED(COMMANDS)], correction[PADDED(MODEL_STATES + 1)];
    EACH(i, MODEL_STATES) v[i] = l->model_state[i];
    EACH(i, INPUTS) v[MODEL_STATES + i] = MODEL_DELAY ? l->model_line[l->model_head + i] : in[i];
    if (MODEL_DELAY) {
        EACH(i, INPUTS) l->model_line[l->model_head + i] = in[i];
        l->model_head = (l->model_head + INPUTS) % ((MODEL_DELAY + !MODEL_DELAY) * (int64_t)INPUTS);
    }
    if (MODEL_DELTA) {
        const double *channels = l->model + PADDED(MODEL_ROWS);
        multiply(v + MODEL_COLUMNS, channels, STRIDE, MODEL_DELTA, v, MODEL_COLUMNS);
        close_delta(v + MODEL_COLUMNS, 1, channels + MODEL_COLUMNS * STRIDE, STRIDE, MODEL_DELTA,
                    l->point, l->model_owner, l->model_origin);
    }
    multiply(result, l->model, STRIDE, MODEL_ROWS, v, MODEL_COLUMNS + MODEL_DELTA);
    if (LIMITS) multiply(steady, l->model_steady, PADDED(COMMANDS), COMMANDS, v, MODEL_COLUMNS);
    EACH(i, COMMANDS) {
        const double low = l->limits[2 * i], high = l->limits[2 * i + 1];
        const double wanted = result[MODEL_STATES + i];
        const double limited = LIMITS ? clamp(wanted, low, high) : wanted;
        push[i] = 0.0;
        if (LIMITS && limited != wanted) {
            push[i] = clamp(limited - wanted, smaller(high - steady[i], 0), larger(low - steady[i], 0));
            l->comparing = !OWN_WINDUP;
        }
        push[COMMANDS + i] = out[i] - limited;
        double *row = l->commanded + 4 * COMMANDS + i;
        row[0] = larger(row[0], fabs(out[i] - limited));
        row[COMMANDS] = larger(row[COMMANDS], fabs(limited));
    }
    multiply(correction, l->model_gains, PADDED(MODEL_STATES), MODEL_STATES, push, 2 * COMMANDS);
    EACH(i, MODEL_STATES) l->model_state[i] += result[i] + correction[i];
}

/* Runs the controller on one sample, and leaves its command in the ring. */
INLINE int control(zedloop_loop *l, int64_t k, const double *sampled, const double *p, double *trace)
{
    double in[PADDED(INPUTS)], out[COMMANDS];
    double *command = l->commands + (l->sample & l->ring) * COMMANDS;
    multiply(in, l->wiring, PADDED(INPUTS), INPUTS, sampled, OUTPUTS + REFERENCES);
    EACH(i, INPUTS) {
        if (!(fabs(in[i]) < HUGE_SIGNAL)) return 1;
        if (FIXED) in[i] = l->raw[i] * clamp(rint(in[i] / l->raw[i]), -(double)FIXED, FIXED - 1.0);
    }
    if (RANDOM && l->dropped[k]) {
        memcpy(command, l->commands + ((l->sample - 1) & l->ring) * COMMANDS, sizeof out);
        if (trace) EACH(i, CALLED) trace[i] = NAN;
        return 0;
    }
    const int status = l->step(l->context, in, p, out);
    if (status == CALLBACK_FAILED) return -1;
    if (status) *(status == CLAMPED && PARAMETERS ? &l->clamped : &l->faults) += 1;
    if (trace) {
        EACH(i, INPUTS) trace[i] = in[i];
        EACH(i, PARAMETERS) trace[INPUTS + i] = p[i];
        EACH(i, COMMANDS) trace[INPUTS + PARAMETERS + i] = out[i];
        trace[CALLED - 1] = status;
    }
    EACH(i, COMMANDS) {
        if (!(fabs(out[i]) < HUGE_SIGNAL)) return 1;
        command[i] = CONVERTERS ? convert(out[i], l->actuator + 4 * i) : out[i];
        if (TRIM) command[i] += l->trim[i];
        double *row = l->commanded + i;
        row[0] = larger(row[0], out[i]);
        row[COMMANDS] = larger(row[COMMANDS], -out[i]);
        if (TRIM) {
            row[2 * COMMANDS] += command[i];
            row[3 * COMMANDS] += command[i] * command[i];
        }
    }
    EACH(i, INPUTS) l->given[i] = larger(l->given[i], fabs(in[i]));
    if (COMPARE && l->comparing) {
        if (SINGLE) EACH(i, INPUTS) in[i] = (double)(float)in[i];
        compare(l, in, out);
    }
    return 0;
}

/* What the converters read, and the parameters that follow from it. */
INLINE int sense(zedloop_loop *l, int64_t k, double *z, double *y, double *sampled, double *p)
{
    apply_settings(l, z, l->sample * TICKS);
    multiply(sampled, l->frozen + Z, EQUATIONS, SAMPLED, z, STATES);
    /* The plant's parameters follow the true signal, and its output may depend on them. */
    if (DELTA && schedule(l, sampled, p, l->held)) {
        freeze(l);
        multiply(sampled, l->frozen + Z, EQUATIONS, SAMPLED, z, STATES);
    }
    if (NONLINEAR && integrate(l, z, l->sample * TICKS, 0, y)) return -1;
    EACH(i, OUTPUTS) {
        if (NONLINEAR) sampled[i] += y[OUTPUTS + i];
        if (CONVERTERS && !(fabs(sampled[i]) < HUGE_SIGNAL)) return 1; /* its range would hide it */
        if (RANDOM) sampled[i] += l->noise[k * OUTPUTS + i];
        if (CONVERTERS) sampled[i] = convert(sampled[i], l->sensor + 3 * i);
    }
    if (TRIM) EACH(i, REFERENCES) sampled[OUTPUTS + i] += l->trim[COMMANDS + i];
    schedule(l, sampled, p, l->point);
    return 0;
}

/* As `tally`, for four glances at one output, in statistics that have a lane for each. */
INLINE void tally_four(quad *seen, const double *band, const double *rows, const double *moments,
                       double sample)
{
    const quad y = QUAD(rows), error = QUAD(rows + 4) - y, time = QUAD(moments) + sample;
    const quad_bits outside = (quad_bits)(y < band[0]) | (quad_bits)(y > band[OUTPUTS]);
    RAISE(seen[0], y);
    RAISE(seen[OUTPUTS], -y);
    RAISE(seen[2 * OUTPUTS], SIZE(error));
    RAISE(seen[3 * OUTPUTS], SIZE(QUAD(rows + 8) - y));
    seen[4 * OUTPUTS] = PICK(outside, time, seen[4 * OUTPUTS]);
    seen[5 * OUTPUTS] += error * error;
}

/* One sample period with no events but the command's arrival, which the matrices hold. */
INLINE void leap(const zedloop_loop *l, double *z, double *seen, quad *lanes, double *trace)
{
    enum { COLUMNS = STATES + COMMANDS };
    const double *command = l->commands + ((l->sample - l->late_samples) & l->ring) * COMMANDS;
    const double sample = (double)l->sample;
    const int grouped = (int)l->glances / 4 * 4;
    double v[COLUMNS], row[OBSERVED], rows[12];
#pragma GCC unroll 16
    EACH(i, COLUMNS) v[i] = i < STATES ? z[i] : command[i - STATES];
    multiply(z, l->whole, Z, STATES, v, COLUMNS);
    for (int at = 0; at < grouped; at += 4) EACH(i, OUTPUTS) {
        const double *matrix = l->fours + (size_t)(at / 4 * OUTPUTS + i) * 12 * COLUMNS;
#pragma GCC unroll 3
        EACH(kind, 3) multiply(rows + 4 * kind, matrix + 4 * kind, 12, 4, v, COLUMNS);
        tally_four(lanes + i, l->band + i, rows, l->moments + at, sample);
        if (trace) EACH(j, 12) trace[CALLED + OUTPUTS + (at + j % 4) * OBSERVED + 4 * i + j / 4] = rows[j];
    }
    EACH(i, l->singles) {
        const int at = grouped + i;
        multiply(row, l->single + (size_t)i * COLUMNS * OBSERVED, OBSERVED, OBSERVED, v, COLUMNS);
        tally(seen, l->band, row, sample + l->moments[at], at < l->glances ? at : -1, trace);
    }
}

int zedloop_loop_run(zedloop_loop *l, int64_t steps)
{
    double z[Z] = {0}, y[2 * OUTPUTS], sampled[PADDED(SAMPLED)], p[PARAMETERS + 1], seen[6 * OUTPUTS];
    quad lanes[6 * OUTPUTS];
    int stopped = 0;
    memcpy(z, l->z, STATES * sizeof *z);
    EACH(i, 6 * OUTPUTS) seen[i] = l->seen[i];
    EACH(i, 6 * OUTPUTS) lanes[i] = (quad){0} + (i < 5 * OUTPUTS ? -HUGE_VAL : 0.0);
    if (DELTA && l->sample == 0) freeze(l);
    for (int64_t k = 0; k < steps; k++, l->sample++) {
        double *trace = l->trace ? l->trace + k * (CALLED + OUTPUTS + l->glances * OBSERVED) : 0;
        if ((stopped = sense(l, k, z, y, sampled, p))) break;
        if ((stopped = control(l, k, sampled, p, trace))) break;
        if (trace) EACH(i, OUTPUTS) trace[CALLED + i] = sampled[i];
        if (EVENTS) {
            const int64_t late = l->late_samples * TICKS + l->late_ticks + (RANDOM ? l->jitter[k] : 0);
            l->arrivals[l->sample & l->ring] = l->sample * TICKS + late;
            if ((stopped = walk(l, z, y, seen, trace))) break;
        } else {
            leap(l, z, seen, lanes, trace);
        }
    }
    memcpy(l->z, z, STATES * sizeof *z);
    EACH(i, 6 * OUTPUTS) {
        const quad q = lanes[i];
        const double most = larger(larger(q[0], q[1]), larger(q[2], q[3]));
        l->seen[i] = i < 5 * OUTPUTS ? larger(seen[i], most) : seen[i] + q[0] + q[1] + q[2] + q[3];
    }
    return stopped;
}
