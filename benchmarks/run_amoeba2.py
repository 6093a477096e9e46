"""Fit a four-line absorption table with amoeba2: `run_amoeba2.py TABLE CPU_SECONDS`.

Variational fits choose the number of clouds, then NUTS samples the chosen model. The first line
printed is the CPU time of the start-up.
"""

import resource
import sys
import time

import numpy as np
from amoeba2 import AbsorptionModel
from bayes_spec import Optimize, SpecData

print(time.process_time(), flush=True)
resource.setrlimit(resource.RLIMIT_CPU, (int(sys.argv[2]) + 1,) * 2)
table, data = np.genfromtxt(sys.argv[1], delimiter=",", names=True), {}
for line in (1612, 1665, 1667, 1720):
    velocity, absorption = table[f"velocity_{line}"], table[f"absorption_{line}"]
    kept = np.isfinite(absorption)
    data[f"absorption_{line}"] = SpecData(velocity[kept], absorption[kept], absorption[:200].std())

# Given here so that amoeba2 does not ask the JPL catalogue for them.
lines = {
    "freq": np.array([1612.231, 1665.402, 1667.359, 1720.530]),
    "Aul": np.array([1.302e-11, 7.177e-11, 7.778e-11, 9.496e-12]),
}
ladder = Optimize(AbsorptionModel, data, max_n_clouds=8, baseline_degree=0, mol_data=lines, seed=1)
ladder.add_priors(prior_tau=[0.1, 0.1], prior_velocity=[65.0, 5.0], mainline_pos_tau=True)
ladder.add_likelihood()
variational = {"rel_tolerance": 0.01, "abs_tolerance": 0.05, "learning_rate": 1e-2}
ladder.optimize(
    bic_threshold=10.0,
    fit_kwargs=variational,
    sample_kwargs={"chains": 4, "cores": 1, "init_kwargs": variational},
    approx=True,
)
