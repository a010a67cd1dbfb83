/* Runs on the host: sets DAQP up, and has its own generator write the workspace. */
#include "api.h"
#include "codegen.h"
#include "qp_numbers.h"

int main(void)
{
    static DAQPWorkspace work;
    static int sense[ROWS];
    DAQPProblem qp = {VARIABLES, ROWS, SIMPLE_BOUNDS, hessian, 0, constraints, upper, lower, sense};
    c_float seconds;
    if (setup_daqp(&qp, &work, &seconds) < 0) return 1;
    work.settings->primal_tol = FEASIBILITY;
    render_daqp_workspace(&work, "workspace", "./");
    return 0;
}
