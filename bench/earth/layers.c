/* Stacked shallow water over a deep layer at rest, on a C grid with coasts.
 *
 * u[j][i] is on the west face of cell (j, i), and v on its south face. The outer two rows are land,
 * and the outer two columns repeat those at the other end. ocean.py makes the tables.
 */

enum { LAYERS = 3, NY = 40, NX = 64, CELLS = NY * NX };
typedef float Field[CELLS];
typedef struct { Field h[LAYERS], u[LAYERS], v[LAYERS]; } State;
typedef struct {
    Field wet, wet_u, wet_v, coriolis, target[LAYERS];
    float gravity[LAYERS], depth[LAYERS], drag[LAYERS];
    float dt, dx, viscosity, diffusion, restoring;
} Tables;

#define INSIDE(c) for (int c = NX + 1; c < CELLS - NX - 1; c++)

static inline float within(float x, float low, float high) { return x < low ? low : x > high ? high : x; }

static void wrap(State *s) {
    for (float *row = s->h[0]; row < (float *)(s + 1); row += NX)
        for (int i = 0; i < 2; i++) row[i] = row[NX - 4 + i], row[NX - 2 + i] = row[2 + i];
}

/* With zeros on land, so the coasts have no slip. */
static void laplacian(const float *restrict x, const float *restrict wet, float *restrict out) {
    INSIDE(c) out[c] = (x[c - 1] + x[c + 1] + x[c - NX] + x[c + NX] - 4 * x[c]) * wet[c];
}

static void friction(const Tables *restrict t, State *restrict s, float dt) {
    static Field once, twice, east, north;
    for (int k = 0; k < LAYERS; k++) {
        float *h = s->h[k], *u = s->u[k], *v = s->v[k], kept = 1 - dt * t->drag[k];
        laplacian(u, t->wet_u, once), laplacian(once, t->wet_u, twice);
        INSIDE(c) u[c] = kept * u[c] - dt * t->viscosity * twice[c];
        laplacian(v, t->wet_v, once), laplacian(once, t->wet_v, twice);
        INSIDE(c) v[c] = kept * v[c] - dt * t->viscosity * twice[c];
        INSIDE(c) east[c] = (h[c] - h[c - 1]) * t->wet_u[c], north[c] = (h[c] - h[c - NX]) * t->wet_v[c];
        INSIDE(c) h[c] += dt * t->diffusion * (east[c + 1] - east[c] + north[c + NX] - north[c])
                          + dt * t->restoring * (t->target[k][c] - h[c]) * t->wet[c];
        /* As ocean models do, it truncates what it could not step. */
        INSIDE(c) u[c] = within(u[c], -1.5f, 1.5f), v[c] = within(v[c], -1.5f, 1.5f);
        INSIDE(c) h[c] = within(h[c], 20, 2 * t->depth[k] + 200);
    }
    wrap(s);
}

/* out = start + dt * the tendency of s, without friction and forcing. */
static void stage(const Tables *restrict t, const State *start, const State *restrict s, float dt, State *out) {
    static Field pressure[LAYERS], head, spin, east, north;
    float rate = dt / t->dx;
    INSIDE(c) {
        float bottom[LAYERS], sum = 0;
        for (int k = 0; k < LAYERS; k++) bottom[k] = sum += s->h[k][c] - t->depth[k];
        sum = 0;
        for (int k = LAYERS - 1; k >= 0; k--) pressure[k][c] = sum += t->gravity[k] * bottom[k];
    }
    for (int k = 0; k < LAYERS; k++) {
        const float *h = s->h[k], *u = s->u[k], *v = s->v[k];
        INSIDE(c) {
            head[c] = pressure[k][c] + 0.25f * (u[c] * u[c] + u[c + 1] * u[c + 1] + v[c] * v[c] + v[c + NX] * v[c + NX]);
            spin[c] = t->coriolis[c] + v[c] - v[c - 1] - u[c] + u[c - NX];
            east[c] = 0.5f * u[c] * (h[c] + h[c - 1]), north[c] = 0.5f * v[c] * (h[c] + h[c - NX]);
        }
#pragma GCC ivdep
        INSIDE(c) {
            float on_u = spin[c] * (v[c] + v[c - 1]) + spin[c + NX] * (v[c + NX] + v[c + NX - 1]);
            float on_v = spin[c] * (u[c] + u[c - NX]) + spin[c + 1] * (u[c + 1] + u[c + 1 - NX]);
            out->u[k][c] = start->u[k][c] + rate * t->wet_u[c] * (0.25f * on_u - head[c] + head[c - 1]);
            out->v[k][c] = start->v[k][c] - rate * t->wet_v[c] * (0.25f * on_v + head[c] - head[c - NX]);
            out->h[k][c] = start->h[k][c] - rate * (east[c + 1] - east[c] + north[c + NX] - north[c]);
        }
    }
    wrap(out);
}

/* Three stages of Runge-Kutta, with friction after every second step. */
void advance(const Tables *t, int steps, State *s) {
    static State first, second;
    for (int step = 0; step < steps; step++) {
        stage(t, s, s, t->dt / 3, &first);
        stage(t, s, &first, t->dt / 2, &second);
        stage(t, s, &second, t->dt, s);
        if (step & 1) friction(t, s, 2 * t->dt);
    }
}
