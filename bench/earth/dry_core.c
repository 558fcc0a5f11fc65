/* The dry primitive equations on eight sigma levels at T21, with Held and Suarez's forcing.
 *
 * Each level is a lane of a vector, and ln ps fills all the lanes. Lengths are in Earth radii, and
 * times in 1 / (2 omega). A grid has the rows of 16 latitudes, each with its mirror in the south as
 * the imaginary part, and its longitudes in bit-reversed order. atmosphere.py makes the tables.
 */
#include <math.h>
#include <string.h>

enum { M = 22, L = 24, ROWS = 16, LON = 64, LEVELS = 8 }; /* L has room for l = 22 and a zero */
enum { VOR, DIV, T, LNPS, U, V, EAST, NORTH };            /* a state is the first four */
typedef float vec __attribute__((vector_size(32)));
typedef int lanes __attribute__((vector_size(32)));
typedef struct { vec re, im; } pair;
typedef pair Spectrum[M][L];
typedef pair Grid[ROWS][LON];
typedef vec Matrix[2 * LEVELS + 1][3]; /* what each value of DIV, T and LNPS adds to each */

typedef struct {
    vec top, bottom, alpha, alpha_above, warmth, logarithm, drag, heating;
    Matrix linear[L], inverse[3][L];
    float legendre[M][ROWS][L], mu[ROWS], weight[ROWS], epsilon[M][L], damping[L];
    float cosine[LON / 2], sine[LON / 2], relaxing, dt, gas, kappa, reference;
} Tables;

static const Tables *t;

#define EACH(m, l, top) for (int m = 0; m < M; m++) for (int l = m; l < (top); l++)

static inline pair times(pair x, float c) { return (pair){x.re * c, x.im * c}; }
static inline pair plus(pair x, pair y, float c) { return (pair){x.re + y.re * c, x.im + y.im * c}; }
static inline pair turned(pair x, float c, float s) {
    return (pair){x.re * c - x.im * s, x.im * c + x.re * s};
}

static void to_longitudes(pair *x) {
#pragma GCC unroll 3
    for (int q = LON / 4; q; q /= 4)
        for (int at = 0; at < LON; at += 4 * q)
            for (int i = 0, s = LON / 4 / q; i < q; i++) {
                pair *p = x + at + i;
                float c1 = t->cosine[i * s], c2 = t->cosine[2 * i * s];
                float s1 = t->sine[i * s], s2 = t->sine[2 * i * s];
                pair a = plus(p[0], p[2 * q], 1), c = turned(plus(p[0], p[2 * q], -1), c1, s1);
                pair b = plus(p[q], p[3 * q], 1), d = turned(plus(p[q], p[3 * q], -1), -s1, c1);
                p[0] = plus(a, b, 1), p[q] = turned(plus(a, b, -1), c2, s2);
                p[2 * q] = plus(c, d, 1), p[3 * q] = turned(plus(c, d, -1), c2, s2);
            }
}

static void to_waves(pair *x) {
#pragma GCC unroll 3
    for (int q = 1; q < LON; q *= 4)
        for (int at = 0; at < LON; at += 4 * q)
            for (int i = 0, s = LON / 4 / q; i < q; i++) {
                pair *p = x + at + i;
                float c1 = t->cosine[i * s], c2 = t->cosine[2 * i * s];
                float s1 = t->sine[i * s], s2 = t->sine[2 * i * s];
                pair b = turned(p[q], c2, -s2), d = turned(p[3 * q], c2, -s2);
                pair even = plus(p[0], b, 1), c = turned(plus(p[2 * q], d, 1), c1, -s1);
                pair odd = plus(p[0], b, -1), e = turned(plus(p[2 * q], d, -1), -s1, -c1);
                p[0] = plus(even, c, 1), p[2 * q] = plus(even, c, -1);
                p[q] = plus(odd, e, 1), p[3 * q] = plus(odd, e, -1);
            }
}

static void to_grid(Spectrum x, Grid g) {
    for (int j = 0; j < ROWS; j += 2) {
        for (int r = 0; r < 2; r++) memset(g[j + r] + M, 0, (LON - 2 * M + 1) * sizeof(pair));
        for (int m = 0; m < M; m++) {
            pair even[2] = {0}, odd[2] = {0};
            for (int l = m; l <= M; l += 2)
                for (int r = 0; r < 2; r++) {
                    even[r] = plus(even[r], x[m][l], t->legendre[m][j + r][l]);
                    odd[r] = plus(odd[r], x[m][l + 1], t->legendre[m][j + r][l + 1]);
                }
            for (int r = 0; r < 2; r++) {
                pair north = plus(even[r], odd[r], 1), south = plus(even[r], odd[r], -1);
                g[j + r][-m & (LON - 1)] = (pair){north.re + south.im, south.re - north.im};
                g[j + r][m] = (pair){north.re - south.im, south.re + north.im};
            }
        }
        to_longitudes(g[j]), to_longitudes(g[j + 1]);
    }
}

/* It overwrites the grid. */
static void to_spectrum(Grid g, Spectrum x) {
    for (int j = 0; j < ROWS; j++) to_waves(g[j]);
    for (int m = 0; m < M; m++) {
        pair even[ROWS], odd[ROWS];
        for (int j = 0; j < ROWS; j++) {
            pair a = g[j][m], b = g[j][-m & (LON - 1)];
            pair north = {a.re + b.re, a.im - b.im}, south = {a.im + b.im, b.re - a.re};
            even[j] = times(plus(north, south, 1), t->weight[j] / (2 * LON));
            odd[j] = times(plus(north, south, -1), t->weight[j] / (2 * LON));
        }
        for (int l = m; l <= M; l += 2) {
            pair a = {0}, b = {0};
            for (int j = 0; j < ROWS; j++) {
                a = plus(a, even[j], t->legendre[m][j][l]);
                b = plus(b, odd[j], t->legendre[m][j][l + 1]);
            }
            x[m][l] = a, x[m][l + 1] = b;
        }
    }
}

/* cos(latitude) times the eastward derivative of a, plus `sign` times the northward one of b. */
static void slopes(Spectrum a, Spectrum b, float sign, int top, Grid g) {
    static Spectrum x;
    EACH(m, l, M + 1) {
        pair sum = plus(turned(a[m][l], 0, m), b[m][l + 1], sign * (l + 2) * t->epsilon[m][l + 1]);
        if (l > m) sum = plus(sum, b[m][l - 1], -sign * (l - 1) * t->epsilon[m][l]);
        x[m][l] = times(sum, l < top);
    }
    to_grid(x, g);
}

static void winds(Spectrum vorticity, Spectrum divergence, int top, Grid u, Grid v) {
    static Spectrum psi, chi;
    EACH(m, l, M) {
        float inverse = l ? -1.f / (l * (l + 1)) : 0;
        psi[m][l] = times(vorticity[m][l], inverse), chi[m][l] = times(divergence[m][l], inverse);
    }
    slopes(chi, psi, -1, top, u), slopes(psi, chi, 1, top, v);
}

/* With sign 1 the divergence of (a, b), and with -1 the curl of (b, a); both over cos(latitude). */
static inline pair flux(Spectrum a, Spectrum b, float sign, int m, int l) {
    pair sum = plus(turned(a[m][l], 0, m), b[m][l + 1], sign * l * t->epsilon[m][l + 1]);
    return l > m ? plus(sum, b[m][l - 1], -sign * (l + 1) * t->epsilon[m][l]) : sum;
}

static inline vec up(vec x) { return __builtin_shuffle(x, (lanes){0, 0, 1, 2, 3, 4, 5, 6}); }
static inline vec down(vec x) { return __builtin_shuffle(x, (lanes){1, 2, 3, 4, 5, 6, 7, 7}); }

static inline vec from_the_top(vec x) {
    x += up(x) * (vec){0, 1, 1, 1, 1, 1, 1, 1};
    x += __builtin_shuffle(x, (lanes){0, 0, 0, 1, 2, 3, 4, 5}) * (vec){0, 0, 1, 1, 1, 1, 1, 1};
    return x + __builtin_shuffle(x, (lanes){0, 0, 0, 0, 0, 1, 2, 3}) * (vec){0, 0, 0, 0, 1, 1, 1, 1};
}

static struct { Grid grid; pair gap[5]; } work[8]; /* without the gap they share cache sets */

/* From the fields at one point to the terms of their tendencies, in place. */
static inline void column(int at, float mu) {
#define AT(field) ((vec *)work[field].grid)[at]
#define RISING(x) (above * (x - up(x)) + below * (down(x) - x))
    vec u = AT(U), v = AT(V), heat = AT(T), spin = AT(VOR) + mu, divergence = AT(DIV);
    vec lnps = AT(LNPS), east = AT(EAST), north = AT(NORTH), zero = {0};
    float cos2 = 1 - mu * mu, sec2 = 1 / cos2;
    vec along = (u * east + v * north) * sec2;
    vec advected = from_the_top(along), whole = from_the_top(along + divergence);
    vec whole_above = whole - along - divergence;
    vec above = (t->top * whole[7] - whole_above) / 2, below = (t->bottom * whole[7] - whole) / 2;
    vec of_reference = along - t->alpha * advected - t->alpha_above * (advected - along);
    vec of_rest = along - t->alpha * whole - t->alpha_above * whole_above;
    vec x = t->kappa * lnps, power = t->warmth * (1 + x * (1 + x * (0.5f + x * (1.f / 6))));
    vec excess = power * (315 - 60 * mu * mu - 10 * cos2 * (t->logarithm + lnps)) - 200;
    vec target = 200 + (vec)((lanes)excess & (excess > 0));
    AT(0) = (spin * v - RISING(u) - t->gas * heat * east - t->drag * u) * sec2;
    AT(1) = (-spin * u - RISING(v) - t->gas * heat * north - t->drag * v) * sec2;
    AT(2) = (u * u + v * v) * (sec2 / 2);
    AT(3) = u * heat * sec2, AT(4) = v * heat * sec2;
    AT(5) = heat * divergence - RISING(heat)
            + t->kappa * (t->reference * of_reference + heat * of_rest)
            + (t->relaxing + t->heating * cos2 * cos2) * (target - t->reference - heat);
    AT(6) = zero - advected[7] / LEVELS;
}

static void explicit_terms(Spectrum *y, Spectrum *f) {
    static Spectrum s[7], none;
    for (int i = VOR; i <= LNPS; i++) to_grid(y[i], work[i].grid);
    winds(y[VOR], y[DIV], M + 1, work[U].grid, work[V].grid);
    slopes(y[LNPS], none, 0, M + 1, work[EAST].grid);
    slopes(none, y[LNPS], 1, M + 1, work[NORTH].grid);
    for (int j = 0; j < ROWS; j++)
        for (int at = 2 * LON * j; at < 2 * LON * (j + 1); at += 2)
            column(at, t->mu[j]), column(at + 1, -t->mu[j]);
    for (int i = 0; i < 7; i++) to_spectrum(work[i].grid, s[i]);
    EACH(m, l, M) {
        f[VOR][m][l] = flux(s[1], s[0], -1, m, l);
        f[DIV][m][l] = plus(flux(s[0], s[1], 1, m, l), s[2][m][l], l * (l + 1));
        f[T][m][l] = plus(s[5][m][l], flux(s[3], s[4], 1, m, l), -1);
        f[LNPS][m][l] = s[6][m][l];
    }
}

/* A matrix for each l. It may write in place. */
static void apply(const Matrix *matrix, Spectrum *y, Spectrum *to) {
    EACH(m, l, M) {
        pair sums[3] = {0};
        for (int k = 0; k <= 2 * LEVELS; k++) {
            const pair *x = &y[DIV + k / LEVELS][m][l];
            for (int i = 0; i < 3; i++) {
                sums[i].re += matrix[l][k][i] * x->re[k % LEVELS];
                sums[i].im += matrix[l][k][i] * x->im[k % LEVELS];
            }
        }
        for (int i = 0; i < 3; i++) to[DIV + i][m][l] = sums[i];
    }
}

/* The semi-implicit Runge-Kutta step SIL3, then the filter. */
static void step(Spectrum *y) {
    static const float ex[3][3] = {{1. / 3}, {1. / 6, .5}, {.5, -.5, 1}};
    static const float im[3][3] = {{1. / 6}, {1. / 3, 0}, {3. / 8, 0, 3. / 8}};
    static Spectrum f[3][4], g[3][4], stage[4];
    for (int i = 0; i < 3; i++) {
        explicit_terms(i ? stage : y, f[i]);
        if (i != 1) apply(t->linear, i ? stage : y, g[i]);
        for (int k = VOR; k <= LNPS; k++)
            EACH(m, l, M) {
                pair sum = y[k][m][l];
                for (int j = 0; j <= i; j++) {
                    sum = plus(sum, f[j][k][m][l], t->dt * ex[i][j]);
                    if (k != VOR && j != 1) sum = plus(sum, g[j][k][m][l], t->dt * im[i][j]);
                }
                stage[k][m][l] = sum;
            }
        apply(t->inverse[i], stage, stage);
    }
    for (int k = VOR; k <= LNPS; k++) EACH(m, l, M) y[k][m][l] = times(stage[k][m][l], t->damping[l]);
}

/* `fields` is u / cos(latitude), the same for v, T less its reference, and ln ps. The winds come
 * back times cos(latitude). */
void advance(const Tables *tables, int steps, Grid *fields) {
    static Spectrum y[4], s[4];
    t = tables;
    for (int i = 0; i < 4; i++) to_spectrum(fields[i], s[i]);
    EACH(m, l, M) {
        y[VOR][m][l] = flux(s[1], s[0], -1, m, l), y[DIV][m][l] = flux(s[0], s[1], 1, m, l);
        y[T][m][l] = s[T][m][l], y[LNPS][m][l] = s[LNPS][m][l];
    }
    while (steps--) step(y);
    winds(y[VOR], y[DIV], M, fields[0], fields[1]);
    to_grid(y[T], fields[T]), to_grid(y[LNPS], fields[LNPS]);
}
