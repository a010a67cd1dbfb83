/* OSQP's generated code, with its default tolerances and warm start. */
#include "osqp.h"
#include "qp_data.h"
#include "workspace.h"

void prepare(int warm) { (void)warm; }

void controller_step(const double *in, double *u)
{
    double unconstrained[ROWS], low[ROWS], high[ROWS];
    predict(in, unconstrained);
    for (int i = 0; i < ROWS; ++i) {
        low[i] = lower[i] - unconstrained[i];
        high[i] = upper[i] - unconstrained[i];
    }
    osqp_update_data_vec(&solver, 0, low, high);
    osqp_solve(&solver);
    first_move(unconstrained, solver.solution->x, u);
}
