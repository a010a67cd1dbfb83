/* DAQP at its leanest: factored once, and then only its core loop runs, on shifted bounds. */
#include "api.h"
#include "auxiliary.h"
#include "qp_data.h"

static DAQPWorkspace work;
static int keep_active_set, sense[ROWS];
static REAL zero[VARIABLES];
static DAQPProblem qp;

void prepare(int warm)
{
    keep_active_set = warm;
    qp = (DAQPProblem){.n = VARIABLES, .m = ROWS, .ms = SIMPLE_BOUNDS, .H = hessian, .f = zero,
                       .A = constraints, .bupper = upper, .blower = lower, .sense = sense};
    setup_daqp(&qp, &work, 0);
#ifdef FEASIBILITY
    work.settings->primal_tol = FEASIBILITY;
#endif
}

void controller_step(const REAL *in, REAL *u)
{
    REAL unconstrained[ROWS];
    predict(in, unconstrained);
    for (int i = 0; i < ROWS; ++i) {
        work.dupper[i] = (upper[i] - unconstrained[i]) * work.scaling[i];
        work.dlower[i] = (lower[i] - unconstrained[i]) * work.scaling[i];
    }
    if (!keep_active_set) daqp_deactivate_constraints(&work);
    work.reuse_ind = 0;
    daqp_ldp(&work);
    ldp2qp_solution(&work);
    first_move(unconstrained, work.x, u);
}
