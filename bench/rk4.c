/* The C baseline: Lorenz-96 by RK4, with halo cells and each stage fused into one loop. */
#include <stdlib.h>
#include <string.h>

#define SLOPE(y, i) ((y[i + 1] - y[i - 2]) * y[i - 1] - y[i] + forcing)

static inline void wrap(double *y, long n) {
    y[-2] = y[n - 2];
    y[-1] = y[n - 1];
    y[n] = y[0];
}

static inline void step(double *restrict x, double *restrict a, double *restrict b,
                        double *restrict sum, long n, double forcing, double dt) {
    wrap(x, n);
    for (long i = 0; i < n; i++) {
        double k = SLOPE(x, i);
        sum[i] = k;
        a[i] = x[i] + dt / 2 * k;
    }
    wrap(a, n);
    for (long i = 0; i < n; i++) {
        double k = SLOPE(a, i);
        sum[i] += 2 * k;
        b[i] = x[i] + dt / 2 * k;
    }
    wrap(b, n);
    for (long i = 0; i < n; i++) {
        double k = SLOPE(b, i);
        sum[i] += 2 * k;
        a[i] = x[i] + dt * k;
    }
    wrap(a, n);
    for (long i = 0; i < n; i++) x[i] += dt / 6 * (sum[i] + SLOPE(a, i));
}

void advance(const double *states, double *out, long members, long n, long steps, double forcing,
             double dt) {
    long row = (n + 16) / 8 * 8;
    double *work = aligned_alloc(64, (4 * row + 8) * sizeof(double)), *x = work + 8;
    for (long member = 0; member < members; member++) {
        memcpy(x, states + member * n, n * sizeof(double));
        for (long s = 0; s < steps; s++) step(x, x + row, x + 2 * row, x + 3 * row, n, forcing, dt);
        memcpy(out + member * n, x, n * sizeof(double));
    }
    free(work);
}
