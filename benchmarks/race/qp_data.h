/* Both solvers get the QP in departures from the unconstrained optimum, so only its bounds change. */
#include "qp_numbers.h"

static void predict(const double *in, double *rows)
{
    for (int i = 0; i < ROWS; ++i) rows[i] = 0;
    for (int j = 0; j < INPUTS; ++j)
        for (int i = 0; i < ROWS; ++i) rows[i] += gain[j * ROWS + i] * in[j];
}

static void first_move(const double *unconstrained, const double *departure, double *u)
{
    for (int i = 0; i < OUTPUTS; ++i) {
        double move = unconstrained[i];
        if (SIMPLE_BOUNDS) move += departure[i];
        else for (int j = 0; j < VARIABLES; ++j) move += constraints[i * VARIABLES + j] * departure[j];
        u[i] = move * scale[i];
    }
}
