/* The continuous part of a run with EVENTS, which walks from one event to the next. */

/* A Taylor series covers at most SERIES_ANGLE radians of the fastest mode. It ends once its terms
 * are below SERIES_END relative to each state, which 4^30 / 30! is, so 30 terms always suffice. */
#define SERIES_ANGLE 4.0
#define SERIES_END 1e-11
#define SERIES_TERMS 30

INLINE int64_t sooner(int64_t a, int64_t b) { return a < b ? a : b; }

/* The series of (e^(M span) - I) z. It gives z anywhere between two ticks, if no event comes. */
typedef struct {
    double terms[SERIES_TERMS + 1][Z];
    int count;
    int64_t from, to;
} expansion;

/* The series for the frozen equations, over a span within SERIES_ANGLE. */
static void expand(const zedloop_loop *l, const double *z, double span, expansion *e)
{
    EACH(i, Z) e->terms[0][i] = z[i];
    e->count = 0;
    for (int going = 1; going && e->count < SERIES_TERMS;) {
        double *term = e->terms[++e->count];
        const double factor = span / e->count;
        multiply(term, l->frozen, EQUATIONS, STATES, term - Z, STATES);
        for (int i = 0; i < Z; i += 4) QUAD(term + i) *= factor;
        going = 0;
        for (int i = STATES - 1; i >= 0 && !going; i--) going = fabs(term[i]) > SERIES_END * fabs(z[i]);
    }
}

/* The change of z over a fraction of the span, by Horner's rule. */
INLINE void sum_up(const expansion *e, double fraction, double *change)
{
    for (int i = 0; i < Z; i += 4) {
        quad sum = {0};
        for (int order = e->count; order > 0; order--) sum = (sum + QUAD(e->terms[order] + i)) * fraction;
        QUAD(change + i) = sum;
    }
}

/* Freezes the equations at the current parameters, which hold until the next sample. */
static void freeze(zedloop_loop *l)
{
    enum { STRIDE = EQUATIONS + PADDED(DELTA) };
    const double *coupling = l->equations + (size_t)STATES * STRIDE;
    double w[STATES * DELTA + 1];
    EACH(j, STATES) EACH(i, DELTA) w[j * DELTA + i] = l->equations[j * STRIDE + EQUATIONS + i];
    close_delta(w, STATES, coupling + EQUATIONS, STRIDE, DELTA, l->frozen_at, l->delta_parameter,
                l->delta_origin);
    EACH(j, STATES) {
        double *column = l->frozen + (size_t)j * EQUATIONS;
        multiply(column, coupling, STRIDE, EQUATIONS, w + j * DELTA, DELTA);
        for (int i = 0; i < EQUATIONS; i += 4) QUAD(column + i) += QUAD(l->equations + j * STRIDE + i);
    }
    /* Stiff equations are stepped by a ladder, built by squaring: (I + E)^2 = I + 2 E + E E. */
    for (int64_t bit = l->lowest_rung; bit <= BITS; bit++) EACH(j, STATES) {
        double *rung = l->ladder + bit * STATES * Z, *column = rung + j * Z, unit[Z] = {0};
        if (bit == l->lowest_rung) {
            unit[j] = 1.0;
            expansion e;
            expand(l, unit, ldexp(l->period, (int)bit - BITS), &e);
            sum_up(&e, 1.0, column);
        } else {
            const double *below = rung - STATES * Z;
            multiply(column, below, Z, STATES, below + j * Z, STATES);
            EACH(i, STATES) column[i] += 2.0 * below[j * Z + i];
        }
    }
}

/* Moves z on by `ticks`. No event comes before `quiet`, so one series may serve until then. */
static void advance(const zedloop_loop *l, double *z, int64_t now, int64_t ticks, int64_t quiet,
                    expansion *e)
{
    double change[Z];
    const int64_t fine = DELTA ? ticks & (((int64_t)1 << l->lowest_rung) - 1) : 0;
    const double tick = l->period / (double)TICKS;
    for (const int64_t end = now + fine; now < end;) {
        if (now >= e->to) {
            const int64_t left = (l->lowest_rung > BITS ? quiet : end) - now;
            const double pieces = ceil(l->fastest * tick * (double)left / SERIES_ANGLE);
            e->from = now;
            e->to = now + (int64_t)ceil((double)left / pieces);
            expand(l, z, tick * (double)(e->to - now), e);
        }
        now = sooner(end, e->to);
        sum_up(e, (double)(now - e->from) / (double)(e->to - e->from), change);
        for (int i = 0; i < Z; i += 4) QUAD(z + i) = QUAD(e->terms[0] + i) + QUAD(change + i);
    }
    for (ticks -= fine; ticks; ticks &= ticks - 1) {
        const size_t bit = (size_t)__builtin_ctzll((unsigned long long)ticks);
        multiply(change, l->ladder + bit * STATES * Z, Z, STATES, z, STATES);
        for (int i = 0; i < Z; i += 4) QUAD(z + i) += QUAD(change + i);
    }
}

/* Moves an external plant on. With no ticks, this tells it that its input has jumped. */
static int move_plant(const zedloop_loop *l, const double *z, int64_t now, int64_t ticks, double *y)
{
    static const double level[COMMANDS];
    const double tick = l->period / (double)TICKS;
    const double *slope = SLEW ? z + COMMANDS : level;
    return l->plant(l->plant_context, (double)now * tick, (double)ticks * tick, z, slope, y);
}

/* Delivers the commands that are due. The actuator jumps to them, or ramps at its rate limit. */
static void actuate(zedloop_loop *l, double *z, int64_t now)
{
    for (; l->arrived <= l->sample && l->arrivals[l->arrived & l->ring_mask] <= now; l->arrived++) {
        EACH(i, COMMANDS) {
            const double rate = l->actuator[i].rate;
            const double target = l->commands[(l->arrived & l->ring_mask) * COMMANDS + i];
            const double ticks = SLEW ? fabs(target - z[i]) / rate / l->period * (double)TICKS : 0;
            l->target[i] = target;
            l->reached[i] = now + (int64_t)rint(smaller(ticks, 1e18));
            if (SLEW) z[COMMANDS + i] = copysign(rate, target - z[i]);
        }
    }
    EACH(i, COMMANDS) {
        if (l->reached[i] > now) continue;
        z[i] = l->target[i];
        if (SLEW) z[COMMANDS + i] = 0.0;
        l->reached[i] = NEVER;
    }
}

INLINE int64_t next_event(const zedloop_loop *l)
{
    int64_t next = l->setting_tick[l->setting];
    if (l->arrived <= l->sample) next = sooner(next, l->arrivals[l->arrived & l->ring_mask]);
    EACH(i, COMMANDS) next = sooner(next, l->reached[i]);
    return next;
}

static void observe(const zedloop_loop *l, const double *z, const double *y, int64_t now, int point,
                    statistics *seen, double *trace)
{
    double row[OBSERVED];
    multiply(row, l->frozen + Z + PADDED(SAMPLED), EQUATIONS, OBSERVED, z, STATES);
    if (EXTERNAL_PLANT) EACH(i, OUTPUTS) row[4 * i] += y[i];
    tally(l, seen, row, (double)now / (double)TICKS, point, trace);
}

/* One sample period. Peaks can lie at corners, so both sides of every event are observed. */
static int walk(zedloop_loop *l, double *z, double *y, statistics *seen, double *trace)
{
    const int64_t start = l->sample * TICKS, end = start + TICKS;
    int point = 0;
    expansion e;
    e.to = start;
    for (int64_t now = start;;) {
        const int due = next_event(l) <= now;
        if (l->points && (due || now == start || now == end)) observe(l, z, y, now, -1, seen, 0);
        if (due) {
            if (now < end) apply_settings(l, z, now);
            actuate(l, z, now);
            /* An external plant must not yet see the signals of the next sample. */
            if (EXTERNAL_PLANT && now == end) return 0;
            if (EXTERNAL_PLANT && move_plant(l, z, now, 0, y)) return -1;
            if (l->points) observe(l, z, y, now, -1, seen, 0);
        }
        if (now == end) return 0;
        if (start + l->point_ticks[point] == now) observe(l, z, y, now, point++, seen, trace);
        const int64_t next = sooner(next_event(l), start + l->point_ticks[point]);
        if (EXTERNAL_PLANT && move_plant(l, z, now, next - now, y)) return -1;
        advance(l, z, now, next - now, sooner(next_event(l), end), &e);
        now = next;
    }
}
