"""The restart file of Veros's ACC set-up, as a Dataset of temperature and salinity.

The currents are left to the model on purpose. A localized increment to u and v breaks continuity,
and Veros advects in flux form: a cell that gains a thousandth of its water gains a thousandth of
its 35 g/kg of salt, which is about as much as salinity's whole error.
"""

import warnings

import h5py
import numpy as np
import veros
import xarray

import fastda

# The model in this process only gives the grid, so it writes no files and no log. Veros would
# send all warnings to that log, fastda's too, and `catch_warnings` undoes that.
with warnings.catch_warnings():
    veros.runtime_settings.diskless_mode = True
    veros.logger.remove()
    from veros.setups.acc import acc

UNITS = {"temp": "degC", "salt": "g/kg"}


def command(restart, output, seconds):
    """Veros's own command line. With no restart it starts from rest."""
    settings = {
        "restart_input_filename": restart,
        "restart_output_filename": output,
        "identifier": output,  # of the diagnostics' files, which Veros will not overwrite
        "runlen": seconds,
    }
    flags = [word for name, value in settings.items() for word in ("-s", name, str(value))]
    return ["veros", "run", acc.__file__, "--loglevel", "warning", *flags]


class Restart(fastda.Adapter):
    def __init__(self):
        # The file has neither coordinates nor a mask, so ask the model. 2:-2 drops the halo.
        model = acc.ACCSetup()
        model.setup()
        grid = model.state.variables
        self.wet = grid.maskT[2:-2, 2:-2]
        self.axes = {
            "lon": ("lon", grid.xt[2:-2], {"units": "degrees_east"}),
            "lat": ("lat", grid.yt[2:-2], {"units": "degrees_north"}),
            "depth": ("depth", -grid.zt, {"units": "m", "positive": "down"}),
        }

    def read(self, path):
        dataset = xarray.Dataset(coords=self.axes)
        with h5py.File(path) as file:
            now = file["core/tau"][()]  # which of the three time levels is the present
            for name, unit in UNITS.items():
                values = np.where(self.wet, file["core"][name][2:-2, 2:-2, :, now], np.nan)
                dataset[name] = list(self.axes), values, {"units": unit}
        return dataset

    def write(self, dataset, path):
        # The density may stay as it is: Veros computes it anew in its first step.
        with h5py.File(path, "r+") as file:
            now = file["core/tau"][()]
            for name in UNITS:
                values = dataset[name].fillna(0).values
                # The channel is periodic, so the halo in x repeats the other end.
                halo = (2, 2), (0, 0), (0, 0)
                file["core"][name][:, 2:-2, :, now] = np.pad(values, halo, mode="wrap")
