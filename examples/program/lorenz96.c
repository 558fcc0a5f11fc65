/* A model that knows nothing of fastda: Lorenz-96, with its state in a .npy file.
 *
 *   lorenz96 INPUT OUTPUT STEPS   forecast one member
 *   lorenz96 twin                 write members.npy, observations.csv and truth.npy
 *   lorenz96 ANALYSIS             print the error of the members' mean against truth.npy
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SIZE = 40, MEMBERS = 10, CYCLES = 60, STEPS = 2 };
static const double FORCING = 8, DT = 0.05, ERROR = 0.5;

static void advance(double *x, int steps) {
    static const double ahead[] = {0, 0.5, 0.5, 1}, share[] = {1, 2, 2, 1};
    while (steps--) {
        double slope[SIZE] = {0}, sum[SIZE] = {0}, y[SIZE];
        for (int stage = 0; stage < 4; stage++) {
            for (int i = 0; i < SIZE; i++) y[i] = x[i] + ahead[stage] * DT * slope[i];
            for (int i = 0; i < SIZE; i++) {
                double gap = y[(i + 1) % SIZE] - y[(i + SIZE - 2) % SIZE];
                slope[i] = gap * y[(i + SIZE - 1) % SIZE] - y[i] + FORCING;
                sum[i] += share[stage] * slope[i];
            }
        }
        for (int i = 0; i < SIZE; i++) x[i] += DT / 6 * sum[i];
    }
}

static void fail(const char *path) {
    fprintf(stderr, "lorenz96: cannot use %s\n", path);
    exit(1);
}

/* The values are the end of the file, after a header that says their type and shape. */
static void load(const char *path, double *values, size_t count) {
    FILE *file = fopen(path, "rb");
    if (!file || fseek(file, -8 * (long)count, SEEK_END) || fread(values, 8, count, file) != count)
        fail(path);
    fclose(file);
}

static void save(const char *path, const double *values, size_t rows) {
    char header[118];
    const char *start = "{'descr': '<f8', 'fortran_order': False, 'shape': (";
    if (rows == 1) sprintf(header, "%s%d,)}", start, SIZE);
    else sprintf(header, "%s%zu, %d)}", start, rows, SIZE);
    FILE *file = fopen(path, "wb");
    if (!file) fail(path);
    fprintf(file, "\x93NUMPY\1%c%c%c%-117s\n", 0, 118, 0, header);
    if (fwrite(values, 8 * SIZE, rows, file) != rows || fclose(file)) fail(path);
}

static double normal(void) {
    return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48());
}

static void twin(void) {
    double truth[SIZE], members[MEMBERS * SIZE];
    for (int i = 0; i < SIZE; i++) truth[i] = FORCING + normal();
    advance(truth, 500);
    for (int i = 0; i < MEMBERS * SIZE; i++) members[i] = truth[i % SIZE] + normal();
    save("members.npy", members, MEMBERS);
    FILE *table = fopen("observations.csv", "w");
    if (!table) fail("observations.csv");
    fprintf(table, "step,index,value,std\n");
    for (int cycle = 1; cycle <= CYCLES; cycle++) {
        advance(truth, STEPS);
        for (int i = 0; i < SIZE; i++)
            fprintf(table, "%d,%d,%.4f,%g\n", cycle * STEPS, i, truth[i] + ERROR * normal(), ERROR);
    }
    fclose(table);
    save("truth.npy", truth, 1);
}

static void score(const char *path) {
    double error[SIZE], members[MEMBERS * SIZE], squares = 0;
    load("truth.npy", error, SIZE);
    load(path, members, MEMBERS * SIZE);
    for (int i = 0; i < MEMBERS * SIZE; i++) error[i % SIZE] -= members[i] / MEMBERS;
    for (int i = 0; i < SIZE; i++) squares += error[i] * error[i];
    printf("RMSE %.3f\n", sqrt(squares / SIZE));
}

int main(int count, char **words) {
    double state[SIZE];
    if (count == 4) {
        load(words[1], state, SIZE);
        advance(state, atoi(words[3]));
        save(words[2], state, 1);
    } else if (count != 2) fail("these arguments");
    else if (!strcmp(words[1], "twin")) twin();
    else score(words[1]);
    return 0;
}
