/* The statistics of each output. A run keeps them on its stack, and stores them when it ends. */

typedef struct {
    double highest, lowest, peak_error, analog_distance, last_outside, squared_error;
} statistics;

/* The same for four intersample points at once, each in a lane of its own. */
typedef struct {
    quad highest, lowest, peak_error, analog_distance, last_outside, squared_error;
} lane_statistics;

INLINE void load_statistics(const zedloop_loop *l, statistics *seen, lane_statistics *lanes)
{
    const quad zero = {0}, least = zero - HUGE_VAL;
    EACH(i, OUTPUTS) {
        seen[i] = (statistics){l->highest[i],         l->lowest[i],       l->peak_error[i],
                               l->analog_distance[i], l->last_outside[i], l->squared_error[i]};
        lanes[i] = (lane_statistics){least, -least, least, least, least, zero};
    }
}

#define LARGEST(q) larger(larger((q)[0], (q)[1]), larger((q)[2], (q)[3]))

INLINE void store_statistics(zedloop_loop *l, const statistics *seen, const lane_statistics *lanes)
{
    EACH(i, OUTPUTS) {
        const quad squares = lanes[i].squared_error;
        l->highest[i] = larger(seen[i].highest, LARGEST(lanes[i].highest));
        l->lowest[i] = smaller(seen[i].lowest, -LARGEST(-lanes[i].lowest));
        l->peak_error[i] = larger(seen[i].peak_error, LARGEST(lanes[i].peak_error));
        l->analog_distance[i] = larger(seen[i].analog_distance, LARGEST(lanes[i].analog_distance));
        l->last_outside[i] = larger(seen[i].last_outside, LARGEST(lanes[i].last_outside));
        l->squared_error[i] = seen[i].squared_error + squares[0] + squares[1] + squares[2] + squares[3];
    }
}

/* Takes in one observation of every output. `point` numbers the intersample point. It is -1 at a
 * corner of the response, which counts towards peaks but not towards means. */
INLINE void tally(const zedloop_loop *l, statistics *seen, const double *row, double time, int point,
                  double *trace)
{
    EACH(i, OUTPUTS) {
        const double y = row[4 * i], target = row[4 * i + 1], analog = row[4 * i + 2];
        statistics *s = seen + i;
        s->highest = larger(s->highest, y);
        s->lowest = smaller(s->lowest, y);
        s->peak_error = larger(s->peak_error, fabs(target - y));
        s->analog_distance = larger(s->analog_distance, fabs(analog - y));
        if (y < l->band_low[i] || y > l->band_high[i]) s->last_outside = larger(s->last_outside, time);
        if (point >= 0) s->squared_error += (target - y) * (target - y);
    }
    if (trace && point >= 0) {
        memcpy(trace + CALLED + OUTPUTS + point * OBSERVED, row, OBSERVED * sizeof *row);
    }
}

/* As `tally`, for four intersample points of one output. */
INLINE void tally_four(lane_statistics *s, double low, double high, const double *rows,
                       const double *moments, double sample)
{
    const quad y = QUAD(rows), error = QUAD(rows + 4) - y, time = QUAD(moments) + sample;
    const quad_bits outside = (quad_bits)(y < low) | (quad_bits)(y > high);
    RAISE(s->highest, y);
    LOWER(s->lowest, y);
    RAISE(s->peak_error, SIZE(error));
    RAISE(s->analog_distance, SIZE(QUAD(rows + 8) - y));
    s->last_outside = PICK(outside, time, s->last_outside);
    s->squared_error += error * error;
}
