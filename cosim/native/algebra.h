/* Small dense algebra. Matrices are stored by columns, padded with zeros to whole quads.
 *
 * Vectors are written in quads and read one number at a time, never the other way round: a wide
 * load of narrow stores waits for them to reach the cache, which takes longer than the rest of a step.
 */
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline))
#define PADDED(count) (((count) + 3) / 4 * 4)
#define QUAD(address) (*(quad *)(address))

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t quad_bits __attribute__((vector_size(32)));

/* Macros, since a function cannot take a quad on every processor. */
#define PICK(mask, a, b) ((quad)(((quad_bits)(a) & (mask)) | ((quad_bits)(b) & ~(mask))))
#define RAISE(most, x) ((most) = PICK((quad_bits)((most) > (x)), most, x))
#define LOWER(least, x) ((least) = PICK((quad_bits)((least) < (x)), least, x))
#define SIZE(x) ((quad)((quad_bits)(x) & INT64_MAX))

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double clamp(double x, double low, double high) { return smaller(larger(x, low), high); }

/* y = matrix x, where y has room for PADDED(rows). Two sums halve the chain of additions. */
INLINE void multiply(double *y, const double *matrix, size_t stride, int rows, const double *x,
                     int columns)
{
    const int last = columns - 1;
    for (int i = 0; i < rows; i += 4) {
        quad even = {0}, odd = {0};
        if (columns > 0) even = QUAD(matrix + i) * x[0];
        if (columns > 1) odd = QUAD(matrix + stride + i) * x[1];
#pragma GCC unroll 8
        for (int j = 3; j < columns; j += 2) {
            even += QUAD(matrix + (j - 1) * stride + i) * x[j - 1];
            odd += QUAD(matrix + j * stride + i) * x[j];
        }
        if (columns > 1) even += odd;
        if (columns > 1 && last % 2 == 0) even += QUAD(matrix + last * stride + i) * x[last];
        QUAD(y + i) = even;
    }
}

/* Solves (I - Zw Delta) z = rhs for `count` columns, and leaves w = Delta z in their place. */
INLINE void close_delta(double *rhs, int count, const double *zw, size_t stride, int size,
                        const double *point, const int64_t *owner, const double *origin)
{
    double delta[size + 1], a[size + 1][size + 1];
    EACH(j, size) delta[j] = point[owner[j]] - origin[j];
    EACH(i, size) EACH(j, size) a[i][j] = (i == j) - zw[j * stride + i] * delta[j];
    EACH(k, size) {
        int best = k;
        for (int i = k + 1; i < size; i++) best = fabs(a[i][k]) > fabs(a[best][k]) ? i : best;
        for (int j = 0; best != k && j < size + count; j++) {
            double *p = j < size ? &a[k][j] : &rhs[(j - size) * size + k];
            double *q = j < size ? &a[best][j] : &rhs[(j - size) * size + best];
            const double kept = *p;
            *p = *q;
            *q = kept;
        }
        a[k][k] = 1.0 / a[k][k];
        EACH(i, size) {
            if (i == k || a[i][k] == 0.0) continue;
            const double factor = a[i][k] * a[k][k];
            for (int j = k + 1; j < size; j++) a[i][j] -= factor * a[k][j];
            EACH(j, count) rhs[j * size + i] -= factor * rhs[j * size + k];
        }
    }
    EACH(j, count) EACH(i, size) rhs[j * size + i] *= a[i][i] * delta[i];
}
