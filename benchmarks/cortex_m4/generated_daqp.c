/* DAQP on the workspace that its generator wrote. Only its core loop runs, on shifted bounds. */
#include "daqp.h"
#include "qp_data.h"

extern DAQPWorkspace daqp_work;
static int keep_active_set;

void prepare(int warm) { keep_active_set = warm; }

void controller_step(const REAL *in, REAL *u)
{
    REAL unconstrained[ROWS];
    predict(in, unconstrained);
    for (int i = 0; i < ROWS; ++i) {
        daqp_work.dupper[i] = (upper[i] - unconstrained[i]) * daqp_work.scaling[i];
        daqp_work.dlower[i] = (lower[i] - unconstrained[i]) * daqp_work.scaling[i];
    }
    if (!keep_active_set) {
        deactivate_constraints(&daqp_work);
        reset_daqp_workspace(&daqp_work);
    }
    daqp_work.reuse_ind = 0;
    daqp_ldp(&daqp_work);
    ldp2qp_solution(&daqp_work);
    first_move(unconstrained, daqp_work.x, u);
}
