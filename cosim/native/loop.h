/* Shared by loop.c and, through cffi, by the Python that fills it in. */
typedef struct {
    /* The controller, and the integrator of a nonlinear plant. Either can report a failure. */
    int (*step)(void *context, const double *in, const double *p, double *out);
    void *context;
    int (*integrate)(double time, double span, const double *u, const double *slope, double *y);

    int64_t sample;
    double period;
    double *z;

    /* The equations over z: its rate, what is sampled and what is observed. Those that depend on
     * parameters are frozen afresh whenever these move. */
    double *frozen;
    const double *equations;
    const int64_t *equation_owner;
    const double *equation_origin;
    double *held;   /* the parameters of the frozen equations */
    double fastest; /* rad/s, over all parameters */

    /* Without events: matrices over z and the arriving command. */
    const double *whole;  /* the next z */
    const double *fours;  /* for each four glances and each output: y, the target, the analog y */
    const double *single; /* for each other observation, what is observed */
    const double *moments; /* of all these, as shares of the sample */
    int64_t glances, singles;

    /* With events: the change of z for each bit of a span in ticks, from the lowest rung up. */
    double *ladder;
    int64_t lowest_rung;
    const int64_t *glance_ticks; /* within a sample, and last its end */

    /* Overwrites of z, in order of time, ending with one that never comes. */
    const int64_t *setting_tick;
    const int64_t *setting_index;
    const double *setting_value;
    int64_t setting;

    /* Commands on their way to the plant, in a ring whose size is a power of two. */
    double *commands;
    int64_t *arrivals;
    int64_t ring, late_samples, late_ticks, arrived;
    double *target;
    int64_t *reached;

    const double *wiring;   /* (measurement and reference, controller input) */
    const double *raw;      /* each controller input's step, in fixed point */
    const double *schedule; /* for each parameter: source, gain, offset, absolute, low, high */
    double *point;
    const double *sensor;   /* for each measurement: resolution, low, high */
    const double *actuator; /* for each command: resolution, low, high, rate */
    const double *trim;     /* added to each command, then to each reference */
    const double *noise;    /* these three have a row for each sample of this call */
    const int64_t *jitter;
    const uint8_t *dropped;

    /* The float64 model, which is given the controller's inputs. */
    const double *model;
    const int64_t *model_owner;
    const double *model_origin;
    const double *model_gains;  /* (the excess and the code's deviation, the state) */
    const double *model_steady; /* (state and input, the output without transients) */
    const double *limits;
    double *model_state, *model_line;
    int64_t model_head, comparing;

    /* Results: a row for each statistic, a column for each channel. */
    const double *band; /* low, then high */
    double *seen, *commanded, *given;
    int64_t faults, clamped;
    double *trace;
} zedloop_loop;

/* 0 when all steps are done; 1 when the loop has diverged; -1 when a callback failed. */
int zedloop_loop_run(zedloop_loop *loop, int64_t steps);
