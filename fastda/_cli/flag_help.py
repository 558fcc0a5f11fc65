"""What `--help` says of each flag: its meaning in the field's terms, its unit and its default.

A passage that starts with commands in brackets is shown for those commands only. `assimilate`
stands for `inspect` too, which has the same flags, and `all` for every command.
"""

import re

_GENERAL = """
--config
    A TOML file of options, whose keys are the flags' names. A table named after a command applies
    to that command only. Flags override the file.
--threads
    The largest number of threads to use. Default: one for each CPU.
--json
    Print the result as one JSON object instead of text.
--quiet
    Show no progress on stderr.
--verbose
    Log each phase of the work and its duration on stderr.
--seed
    [run assimilate] The random seed, which fixes every random number.
    [perturb] The random seed of the perturbations.
    [observe] The random seed of the observation noise.
    [verify] The random seed that picks the withheld stations and the rank histograms' noise.
    [calibrate] The random seed of the perturbed observations and of a program's {seed}.
    [tune reproduce] The number from which all the runs' random seeds are derived.
    [all] Default: 0.
--memory
    A limit on memory, such as 4GB. A larger state is processed in blocks.
    [assimilate observe verify] Default: the free memory.
    [resume] Another limit changes the round-off. Default: that of the stored run.
--scheduler
    The address of a Dask cluster
    [assimilate resume] on which to analyse the state and run a model program.
    [calibrate] on which to run the model program.
    [assimilate resume calibrate] Its workers must see the same files.
    [tune reproduce] on which to do the runs, instead of --workers.
--workers
    [assimilate resume calibrate] How many members the model program runs at once.
    [assimilate calibrate] Default: one for each CPU.
    [resume] Default: as in the stored run.
    [tune reproduce] The number of local processes. Default: --threads, or one for each CPU.
"""

_INPUT = """
directory
    [resume] The directory of a stored run, as written by --out.
    [plot] The directory of a stored run or calibration, as written by --out.
    [stations] The directory of a stored run, or a file written by --inflation-state.
paths
    The directory of a stored run, or CSV files written by --feedback.
--ensemble
    [assimilate] The background (prior) ensemble:
    [verify] The ensemble or single state to verify against --observations:
    [all] one netCDF, Zarr, GRIB or .npy file with all the members, or a file or directory for each.
    [assimilate] Required.
--observations
    [assimilate verify] The observations, as CSV, netCDF, Argo, IODA or DART obs_seq files.
    [assimilate] Required for an analysis.
    [observe] Tables of the positions, times and errors to simulate. They need no values. Required.
    [resume] Where the observation files are now, if they have moved or grown.
    [calibrate] Tables with the columns value and std, or .npy files of values. Required.
--static
    Static members, such as a climatology, whose covariance is added in a hybrid LETKF or in EnOI.
    See --static-weight.
--adapter
    Your own reader and writer (a fastda.Adapter), for model files in another format.
    [resume] It is needed only if its code has moved.
--truth
    [run tune] The initial state of the nature run. Required for your own model. Default: a built-in
    model spins up its own.
    [observe] The nature run: one file, or one for each time. Required.
"""

_OUTPUT = """
--out
    [run assimilate] A directory in which to store the run's output and checkpoints, for fastda
    resume, plot and verify.
    [perturb] A directory for the members, member-000.nc and so on. Required.
    [observe] A CSV file for the synthetic observations. Required.
    [resume] A directory for the new run. The other flags of this group, and those for verification
    and the filter, need it.
    [verify] A CSV file for the scores.
    [stations] A CSV file for all the stations.
    [calibrate] A directory for checkpoints, from which the same command resumes.
    [plot] A directory for the figures. Default: DIR/plots.
    [tune] A directory for table.csv, sensitivity.png and a journal. The same command then repeats
    no finished run.
    [reproduce] A directory for the tables and figures. Default: reproduction.
--overwrite
    [run resume] Replace a run that is already in --out.
    [assimilate] Replace output files, and a run in --out, that already exist.
    [perturb] Replace the members in --out, and remove those beyond the new count.
    [observe verify stations] Replace the --out file if it exists.
    [calibrate] Start again in --out, and replace --analysis.
--analysis
    [assimilate] Where to write the analysis (posterior) ensemble: a .nc, .zarr or .npy file, or a
    directory if each member has a file. A cycling run writes its last analysis.
    [resume] Where to write the new run's last analysis (posterior) ensemble.
    [calibrate] A file for the posterior ensemble, or a directory if each member has a file. This or
    --out is required.
--increments
    Where to write the increments (analysis minus background), for an incremental analysis update
    (IAU): a file, or a directory if each member has a file.
--feedback
    A CSV file for the observation feedback: each observation's background, analysis and quality
    control status.
--influence
    A netCDF file for the LETKF's degrees of freedom for signal (DFS) and spread reduction factor
    (SRF).
--maps
    A directory for maps of each field's mean, spread and increment.
--map-level
    The level that --maps draws, as an index or such as 500hPa. Default: the surface.
--inflation-state
    A file that carries adaptive inflation and all auto estimates from one command to the next. It
    is read if it exists, and then updated.
--save
    The fields to store, separated by commas: mean, spread, truth, ensemble, smoothed_mean,
    smoothed_spread; or none. Default: all but the ensemble.
--save-every
    The number of cycles between stored fields.
    [run] Default: each of up to the first 500 cycles, and then every 100th.
    [assimilate] Default: 1.
--checkpoint-every
    The number of cycles between checkpoints. Default: at least one checkpoint a minute.
--keep-every
    Keep the checkpoint of every N-th cycle, for fastda resume --from-cycle.
--from-cycle
    The cycle from which to branch, which --keep-every must have kept. Default: the last.
--plots
    [verify] A directory for figures of the scores.
    [stations] A directory for a figure of the biases and errors, learnt.png.
--plot
    A .png, .pdf or .svg file for a figure of the misfit, the prior and the posterior.
"""

_FILTER = """
--method
    The filter: etkf (ensemble transform Kalman filter), letkf (local ETKF), eakf (serial ensemble
    adjustment), enkf (stochastic, with perturbed observations), iterative (iterative EAKF), rhf
    (rank histogram filter), or your own function as MODULE:NAME or FILE.py:NAME.
    [run tune] Default: etkf.
    [assimilate] Default: letkf; but iterative with --model, unless --static is given.
    [resume] Default: that of the stored run.
--keyword
    A keyword argument for your own --method. Repeat the flag for several.
--halfwidth
    The horizontal localization radius, as the Gaspari-Cohn half-width C: an observation has no
    effect from 2C on. Give a number of grid points, auto to estimate it in each cycle, none, or one
    value for each point in FILE.npy or FILE.nc:NAME.
    [run tune] Default: 7, but auto for the iterative filter.
    [assimilate resume] With coordinates it may be a length, such as 500km, or one for each observed
    variable, such as sst=300km,ssh=500km. Default: none, but auto for the iterative filter.
--vertical-halfwidth
    The vertical localization radius, as a Gaspari-Cohn half-width: 100m, 3levels, a number in the
    natural logarithm of pressure, or auto. Default: none, but auto for the iterative filter.
--taper
    A localization function to replace the horizontal Gaspari-Cohn function. It maps distances over
    the half-width to weights from 0 to 1.
--updates
    Variable localization: the only state variables that an observed variable may update, such as
    sst=temp,salt. Repeat the flag for several. Default: all.
--inflation
    [run tune assimilate resume] Multiplicative inflation, as a factor on the background variance;
    or adaptive, to estimate it from the innovations.
    [run tune] Default: 1.15, but adaptive for the iterative filter.
    [assimilate resume] Default: 1, but adaptive for the iterative filter.
    [calibrate] The factor on the observation error variance in each iteration, such as 4,4,4,4. The
    reciprocals must add up to 1. Default: geometrically falling factors.
--additive-inflation
    Additive inflation: the variance of white noise added to the background, in the state's unit
    squared. Default: 0.
--relaxation
    The weight of relaxation to prior spread (RTPS), from 0 to 1. Default: 0.
--perturbation-relaxation
    The weight of relaxation to prior perturbations (RTPP), from 0 to 1. Default: 0.
--sigma
    The standard deviation of the spectrum smoothing kernel, in wavenumbers; 0 turns smoothing off.
    [run tune] Default: 0.3 for etkf, and otherwise 0.
    [assimilate resume] Default: 0.
--variant
    The formula of spectrum smoothing. literal is as Choi and Lee (2025) print it; guarded leaves
    alone wavenumber 0 and those where the mean has more power than the smoothed spectrum; whole
    rescales whole members, and moves the mean. Default: guarded.
--rotate
    Mix the members by a random rotation that keeps their mean and covariance. Default: off, but on
    for the iterative filter.
--control
    Treat the first member as a control forecast. It is left out of the covariance, and is updated
    with its own innovations.
--recenter
    Recentre the other members on the analysis of the --control member.
--bounds
    [run tune assimilate resume] Clip the analysis to this range, in the state's unit.
    [perturb] Keep the members in this range, in the state's unit, by shrinking their spread.
    [calibrate] Clip the parameters to this range, in their own unit.
    [all] An end may be empty, so "0:" forbids negative values. Write a negative LOW as
    --bounds=-2:40.
    [assimilate resume perturb] NAME=LOW:HIGH bounds one variable; repeat the flag for several.
    [calibrate] NAME=LOW:HIGH bounds one variable or array index; repeat the flag for several.
--passes
    The number of forecasts in each cycle of the iterative filter. Default: 3.
--stride
    Weight interpolation for the LETKF: solve at every N-th grid point of each axis. Keep it under a
    third of the half-width. Default: 1.
--static-weight
    The factor on the covariance of the --static members, for the LETKF. Default: 1.
"""

_QUALITY_CONTROL = """
--outlier-threshold
    The background check: reject an observation whose innovation is over T times its expected
    standard deviation. Default: no check.
--k-factor
    Adaptive quality control: enlarge an observation's error so that it moves the mean by at most K
    background spreads; 2 is usual. Default: off.
--buddy-check
    Reject gross errors, by comparing each observation with the background and its neighbours.
--obs-errors
    Estimate from the innovations a factor on the stated observation errors of each variable, type
    and level. Default: use the errors as stated.
--obs-bias
    Bias correction: estimate and remove a bias for each station and observation type. Default: off.
--trusted
    The unbiased observation types that anchor --obs-bias, separated by commas. Default: for each
    variable and level, the type with the most observations.
"""

_MODEL = """
--model
    [run tune assimilate] The forecast model: lorenz96, ks (Kuramoto-Sivashinsky), or your own
    function (ensemble, steps) as MODULE:NAME or FILE.py:NAME.
    [run tune] Default: lorenz96.
    [resume] Where your own model is now, if its code has moved.
    [calibrate] The forward model, as MODULE:NAME or FILE.py:NAME: a function from all the members'
    parameters to their predicted observations. This or --model-command is required.
--size
    The number of grid points of a built-in model. Default: 128.
--forcing
    [run tune assimilate] The forcing F of lorenz96. Default: 8.
    [reproduce] Only the experiments with these forcings, of 4,8,16. Default: all.
--length
    [run tune assimilate] The domain length of ks. Default: 32 pi.
    [perturb] The horizontal correlation length L of exp(-r^2/2L^2), in grid points or such as
    300km. Default: uncorrelated points.
--dt
    The model's time step, in its own time unit or as a duration such as 10min. Default: 0.01 for
    lorenz96, and 0.25 for ks.
--steps
    [run tune] The number of model steps between observations. Default: 15, but 4 for ks.
    [assimilate] The number of model steps before each analysis, if the observations have no times.
--model-noise
    Additive model error: the standard deviation of Gaussian noise in one model step, in the state's
    unit.
    [run tune assimilate] Default: none.
    [resume] Default: that of the stored run.
--noise-length
    The correlation length of --model-noise, in grid points or such as 300km. Default: white noise.
--noise-covariance
    The covariance matrix of the model error in one step, instead of --model-noise.
--noise-factor
    A (size, rank) matrix F for a model error covariance F F^T, instead of --model-noise.
--noise-sampler
    A function (ensemble, steps, rng) that returns the model error of so many steps, instead of
    --model-noise.
"""

_PROGRAM = """
--model-command
    [assimilate] The command that advances one member from one restart file to the next, such as
    './model {input} {output} {steps}'. It may also use {member}, {start}, {end}, {directory} and
    {seed}.
    [calibrate] The command that reads one member's parameters and writes its predictions, such as
    './model {input} {output}'. It may also use {member}, {directory} and {seed}.
    [assimilate calibrate] It runs in the member's own directory, with no shell.
    [resume] A new command for the model program. Relative paths start where the run was started.
--retries
    How many more times a failed member is tried. Default: 1.
--timeout
    Stop a member's program after this long, in seconds or such as 30min.
    [assimilate calibrate] Default: no limit.
    [resume] Default: that of the stored run.
--replace-lost
    Replace a member that keeps failing by the mean of the others, as long as most are left.
    Otherwise the run stops.
--may-dry
    Allow the program to turn values into missing ones, as in wetting and drying.
--template
    A directory to copy into each member's working directory; links stay links. With {member} in the
    path, each member has its own.
--fill
    A file of --template, such as a namelist, in which to fill placeholders like {member}. Repeat
    the flag for several.
--input-name
    The name of the file that the program reads. Default: input.nc, or input.npy for an array.
--output-name
    The name of the file that the program writes.
    [assimilate] Default: output.nc, or output.npy for an array.
    [calibrate] It may be .npy, netCDF or text. Default: output.npy.
--work-dir
    Where to make the members' working directories. Default: in --out, or else a temporary
    directory.
--keep-work
    Keep the members' working directories instead of removing them.
"""

_CYCLING = """
--analyze-every
    The assimilation window, in model steps or as a duration such as 6h. Each observation is
    compared with the background at its own time. Default: an analysis at each observed time.
--lag
    The lag of the ensemble Kalman smoother (EnKS), in cycles. Default: no smoother.
--start
    The date of the initial ensemble, such as 2024-03-01T06:00.
    [assimilate] Default: the date in its files.
--calendar
    The CF calendar of the dates, such as noleap or 360_day. Default: that of the data, or else the
    standard one.
--time-unit
    The unit of the model's own time, such as hours or 5d, which relates it to dates and durations.
    [resume] It is needed only if the stored run lacks it.
--cycles
    [run tune] The number of assimilation cycles. Default: 1333.
    [assimilate] Stop after this many cycles. Default: when the observations end.
    [resume] A new total number of cycles, to extend the run. Default: the stored total.
--window
    How many of the last cycles the reported RMSE and spread are averaged over. Default: 350.
--members
    [run tune perturb] The ensemble size. Default: 20.
    [reproduce] Only the experiments with these ensemble sizes, of 10,20,30,40. Default: all.
--obs-every
    [run tune] Observe every S-th grid point. Default: 2.
    [reproduce] Only the experiments that observe every S-th point, of 1,2,3,4. Default: all.
--initial-spread
    The standard deviation of the initial members around the truth, in the state's unit. Default: 1.
--from-climatology
    Draw the initial members from a free run of the model, instead of perturbing the truth.
--dtype
    The ensemble's precision. The truth is always float64. Default: float64.
"""

_VERIFICATION = """
--withhold
    Withheld (passive) observations, which are verified against but not assimilated: a share of the
    stations, such as 0.1, or observation types separated by commas. Default: none.
--leads
    Lead times at which to verify a forecast from each analysis, in model steps or as durations,
    such as 4,12 or 6h,1d.
--free-run
    Also verify a run with no assimilation, and give the skill score against it.
--scores
    Compute the CRPS and the rank histogram against the truth.
--by
    What to group the scores by, besides the variable: obs_type, level, and either cycle or station.
    Default: obs_type,level.
"""

_STATE = """
--variables
    [assimilate] The state variables to analyse, separated by commas. Default: the floating-point
    ones that differ among the members.
    [perturb observe verify] The state variables, separated by commas. Default: detected.
    [calibrate] The variables to calibrate, separated by commas. Default: all that differ among the
    members.
--grid-file
    Files with the coordinates, masks and levels that the model's files lack, such as mesh_mask.nc.
--mask
    The land-sea masks: variables that are zero on land; or none. Default: detected.
--land
    A value, such as 0, that marks land wherever every member has it.
--vectors
    [assimilate observe verify] Vector components along the grid's axes, such as u:v, which are
    rotated to east and north for comparison with observations; or none. Default: detected.
    [perturb] Not allowed here, since only an observation operator rotates vectors.
--units
    Give or correct the unit of a variable or coordinate, such as x=km. Repeat the flag for several.
--standard-names
    Give or correct a CF standard name, such as temp=sea_water_potential_temperature. Repeat the
    flag for several.
--member
    The ensemble dimension. Default: member, realization, number or a similar name.
--time
    The coordinate of the valid time, or of a forecast's times. Default: detected.
--latitude
    The latitude coordinates; several for a staggered grid. Default: detected.
--longitude
    The longitude coordinates; several for a staggered grid. Default: detected.
--x
    The Cartesian or projected x coordinates; several for a staggered grid. Default: detected.
--y
    The Cartesian or projected y coordinates; several for a staggered grid. Default: detected.
--level
    The vertical coordinates; several for a staggered grid. Default: detected.
--periodic
    The dimensions that wrap around. Default: a global longitude, and any axis with no unit.
--bounded
    The dimensions that do not wrap around, instead of --periodic.
--dimensions
    Read the state as a plain grid without coordinates, with these dimensions as its z, y and x.
--layered
    The first axis of a state in a .npy file counts variables, and not grid points.
--drop-missing-members
    [assimilate observe verify] Leave out a member whose values are all missing, instead of
    stopping.
    [perturb] Not allowed here, since the input is a single state.
"""

_OBSERVATIONS = """
--obs-std
    The observation error standard deviation,
    [run tune] in the state's unit. Default: a tenth of the model's climatological standard
    deviation.
    [assimilate observe verify calibrate] in the values' unit. A number fills in where the table has
    none, and VARIABLE=STD,... replaces the table's. Default: the table's column std.
--obs-std-factor
    A factor on the observation error standard deviations, for all or as VARIABLE=F,... Default: 1.
--rename
    Rename an observed variable or a column, such as TEMP=thetao. Repeat the flag for several.
--time-window
    How far an observation may be from the background's time, such as 3h; or all. Default:
    observations of several times must be within 3 hours.
--ground
    The variable with the model's orography, as a height or a geopotential, for correcting stations
    that have a column elevation. Default: detected.
--lapse-rate
    The lapse rate that corrects a station's temperature to the model's orography, in K/km. Default:
    6.5.
--max-height-difference
    Reject stations whose elevation differs from the model's orography by more than this, in metres
    or such as 300m. Default: no limit.
--dayfirst
    Read 01/02/2024 as 1 February, or with --no-dayfirst as 2 January. Default: a table whose dates
    could be either is an error.
--timezone
    The time zone of dates that have none, such as Europe/Paris. Default: UTC.
--encoding
    The code page of a table that is not Unicode. Default: cp1252.
--good-flags
    The quality control flags to accept, such as 1,2. Default: each format's own rule.
--missing
    A code for a missing value in the table, such as -999. Repeat the flag for several.
--obs-type
    The table's column for the observation type. Default: obs_type.
--station
    The table's column for the station's name. Default: station.
--average
    Superobbing: average a variable's observations that share their nearest grid value, weighted by
    their inverse error variances.
"""

_PERTURBING = """
--state
    One model state, such as a restart file: netCDF, Zarr, GRIB, .npy or a directory. Required.
--std
    The standard deviation of the perturbations, in the state's unit. With NAME=STD,... only those
    variables are perturbed.
--vertical-length
    The vertical correlation length: 100m, 3levels, or a number in the natural logarithm of
    pressure. Default: with --length, all levels get the same field.
--snapshots
    States of a long run, one or more to a file, instead of --std. The members get the covariance of
    their leading EOFs.
--scale
    A factor on the perturbations from --snapshots. Default: 1.
"""

_CALIBRATING = """
--prior
    The prior ensemble of parameters: one .npy, netCDF or Zarr file, or a file for each member.
    Required.
--member-axis
    The axis of a .npy file that counts the members. Default: 0.
--log
    Update the logarithms of these positive parameters: variables or array indices separated by
    commas, or all.
--covariance
    The observation error covariance matrix, instead of --obs-std or a column std.
--iterations
    The number of ES-MDA updates. Default: 4, or as many as --inflation has factors.
--localization
    Correlation-based localization, which tapers the correlations that sampling error could explain;
    or none. Default: correlation.
"""

_TUNING = """
--grid
    The values to try for one option, such as halfwidth=4,7,10 or inflation=1:1.2:0.05 for
    first:last:step. Repeat the flag to try all combinations of several options.
--seeds
    [tune] The number of random seeds on which the best setting is chosen. Default: 5.
    [reproduce] The number of random seeds that each median RMSE is over. Default: 3.
--fresh-seeds
    The number of other random seeds on which the best setting is scored. Default: 5.
--retune
    Search again for the localization, inflation and smoothing, instead of using the shipped values.
    The same command resumes the search.
"""

_TEXT = "".join(
    [
        *(_GENERAL, _INPUT, _OUTPUT, _FILTER, _QUALITY_CONTROL, _MODEL, _PROGRAM, _CYCLING),
        *(_VERIFICATION, _STATE, _OBSERVATIONS, _PERTURBING, _CALIBRATING, _TUNING),
    ]
)
ENTRIES: dict[str, str] = dict(re.findall(r"^(\S+)((?:\n .*)+)", _TEXT, re.MULTILINE))


def help_of(name: str, command: str) -> str:
    """The help of a flag or a positional argument in this command; "" if it has none."""
    shared, *passages = re.split(r"\n +\[([a-z ]+)\]", ENTRIES.get(name, ""))
    wanted = {"all", "assimilate" if command == "inspect" else command}
    own = [text for tag, text in zip(passages[::2], passages[1::2]) if wanted & set(tag.split())]
    return " ".join(" ".join([shared, *own]).split())
