"""The estimator EM-NPL(q). From the largest piece to the smallest:

estimation_problem  what is estimated: a model and a panel
start_search        where to begin: it turns `init` into a job
multistart_job      the runs from all chosen starts, and the best of them
single_run          the outer steps from one start, until `stopping` ends them
outer_step/         one iteration: `m_step/` proposes θ, and `step_control/` says how far it goes
"""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
