/* Times one controller. Usage: harness STATES RESULTS WARM
 *
 * RESULTS gets doubles: the mean time in ns, then for each state its time and its moves.
 */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

void prepare(int warm);
void controller_step(const REAL *in, REAL *u);

enum { MOST_STATES = 10000, REPEATS = 9, IN_A_ROW = 8 };
static REAL states[MOST_STATES][INPUTS], u[OUTPUTS];
static double times[MOST_STATES], moves[MOST_STATES][OUTPUTS];

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e9 * (double)(t.tv_sec % 100000) + (double)t.tv_nsec;
}

/* Each input waits for the last output, so that the processor cannot overlap two calls. */
static void call(int k)
{
    REAL in[INPUTS], wait = 0 * u[0];
    for (int i = 0; i < INPUTS; ++i) in[i] = states[k][i] + wait;
    controller_step(in, u);
}

int main(int argc, char **argv)
{
    if (argc != 4) return 2;
    FILE *source = fopen(argv[1], "rb"), *target = fopen(argv[2], "wb");
    int warm = atoi(argv[3]), count = (int)fread(states, sizeof states[0], MOST_STATES, source);
    double mean = 1e300, clock_cost = 1e300;
    prepare(warm);
    for (int k = 0; k < 1000; ++k) {
        double start = now(), cost = now() - start;
        if (cost < clock_cost) clock_cost = cost;
    }
    for (int repeat = 0; repeat < REPEATS; ++repeat) {
        double start = now();
        for (int k = 0; k < count; ++k) call(k);
        double pass = (now() - start) / count;
        if (pass < mean) mean = pass;
        /* A warm start must follow the state before, so it is timed one call at a time. */
        int calls = warm ? 1 : IN_A_ROW;
        for (int k = 0; k < count; ++k) {
            start = now();
            for (int i = 0; i < calls; ++i) call(k);
            double time = (now() - start - clock_cost) / calls;
            if (repeat == 0 || time < times[k]) times[k] = time;
            for (int i = 0; i < OUTPUTS; ++i) moves[k][i] = u[i];
        }
    }
    fwrite(&mean, sizeof mean, 1, target);
    for (int k = 0; k < count; ++k) {
        fwrite(&times[k], sizeof times[k], 1, target);
        fwrite(moves[k], sizeof moves[k], 1, target);
    }
    return fclose(target);
}
