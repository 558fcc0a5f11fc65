"""One of DAPPER's experiments, with fastda's LETKF and model step. Needs the dapper extra."""

import dapper
from dapper.mods.Lorenz96.sakov2008 import HMM

from fastda.dapper import LETKF, lorenz96_step

dapper.set_seed(3000)
HMM.Dyn.model = lorenz96_step
truth, observations = HMM.simulate()

method = LETKF(N=7, loc_rad=4, infl=1.04, rot=True)
method.assimilate(HMM, truth, observations)
method.stats.average_in_time()
print(f"RMSE {method.avrgs.err.rms.a.val:.3f}")
