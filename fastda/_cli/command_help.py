"""What `--help` says of each command. Its one-line summary is its module's docstring."""

OVERVIEW = """\
Ensemble data assimilation at the speed of C.

Run "fastda COMMAND --help" for a command's flags and examples."""

CONVENTIONS = """\
A flag has the meaning of the Python argument of the same name, and a switch has
a --no- form. A repeated flag that takes a list adds to it; of one that takes a
single value, the last counts. MODULE:NAME and FILE.py:NAME name your own Python
code, which is looked for in the working directory first.

Results go to stdout, and progress and messages to stderr.

exit status:
  0         done, even if the filter diverged
  1         the system or the model program failed
  2         bad input
  3         the state blew up
  130, 143  stopped by SIGINT or SIGTERM"""

# For each command: its arguments in brief, and what follows its summary.
COMMANDS = {
    "run": (
        "[options]",
        """\
The model makes a nature run (the truth) and noisy observations of it, and the
filter assimilates those. The command prints the analysis RMSE and spread, and
whether the filter diverged. With no flags at all, it compares the ETKF with and
without spectrum smoothing on Lorenz-96.

example:
  fastda run --method letkf --members 10 --halfwidth 5 --inflation adaptive""",
    ),
    "perturb": (
        "--state FILE (--std STD | --snapshots FILE...) --out DIR [options]",
        """\
The members are copies of the state's file, and their mean is the state.

example, with spatially correlated random fields:
  fastda perturb --state restart.nc --members 20 --std temp=0.5,salt=0.1 \\
      --length 300km --vertical-length 100m --out members

example, with the leading EOFs of a long run:
  fastda perturb --state restart.nc --snapshots history*.nc --scale 0.5 \\
      --out members""",
    ),
    "observe": (
        "--truth FILE... --observations FILE... --out FILE [options]",
        """\
It applies the observation operators of an analysis to the nature run, at the
table's positions and times, and adds Gaussian noise of the stated errors.

example:
  fastda observe --truth nature*.nc --observations network.csv --out obs.csv""",
    ),
    "inspect": (
        "--ensemble FILE... [--observations FILE...] [options]",
        """\
It shows the state variables, grids and masks that were found, and how many
observations can be used. It takes all the flags of fastda assimilate, so you
can swap one word of a command line, but it writes nothing and runs no model.
The exit status is 2 if it finds an error.

example:
  fastda inspect --ensemble m*.nc --observations obs.csv --halfwidth 300km""",
    ),
    "assimilate": (
        "--ensemble FILE... --observations FILE... [options]",
        """\
With --model or --model-command it cycles forecasts and analyses, and otherwise
it makes one analysis. Only the iterative filter localizes and inflates unless
you ask. Run fastda inspect with the same flags to check how the files are read.

example, one analysis with observation feedback:
  fastda assimilate --ensemble m*.nc --observations obs.csv --halfwidth 300km \\
      --analysis new --feedback feedback.csv

example, ensemble optimal interpolation (EnOI) of a single forecast:
  fastda assimilate --ensemble forecast.nc --static climate.nc \\
      --static-weight 0.1 --observations obs.csv --halfwidth 300km \\
      --analysis new.nc

example, cycling with a model program:
  fastda assimilate --ensemble m*.nc --observations obs.csv --halfwidth 300km \\
      --model-command './model {input} {output} {steps}' --dt 10min \\
      --analyze-every 6h --inflation adaptive --out run --analysis new""",
    ),
    "resume": (
        "DIR [options]",
        """\
With --out it branches instead: a new run starts from a checkpoint, with other
options if you like, and the stored run stays as it is.

example, extending a run:
  fastda resume run --cycles 200

example, branching from cycle 50 with RTPS:
  fastda resume run --out retry --from-cycle 50 --relaxation 0.8""",
    ),
    "verify": (
        "(PATH... | --ensemble FILE... --observations FILE...) [options]",
        """\
It prints the count, bias, RMSE, spread and CRPS in observation space, and for a
run with --free-run the skill score against that.

example, a stored run:
  fastda verify run --plots plots

example, an ensemble:
  fastda verify --ensemble m*.nc --observations obs.csv --by obs_type""",
    ),
    "stations": (
        "PATH [options]",
        """\
These are the estimates of --obs-errors auto and --obs-bias auto. It prints the
20 worst stations, judged by their bias and their rejected observations.

example:
  fastda stations run --out stations.csv""",
    ),
    "calibrate": (
        "--prior FILE... --observations FILE... --analysis FILE [options]",
        """\
ES-MDA is the ensemble smoother with multiple data assimilation. The table has
one observation for each of the model's predictions, in the same order. With
--out, repeating the command resumes it.

example, with a function from (members, N) parameters to (members, M) values:
  fastda calibrate --prior prior.npy --observations heads.csv \\
      --model aquifer.py:heads --analysis posterior.npy --plot fit.png

example, with a program that reads one member and writes M numbers:
  fastda calibrate --prior m*.nc --observations heads.csv --log conductivity \\
      --model-command './model {input} {output}' --out run --analysis posterior""",
    ),
    "plot": (
        "DIR [options]",
        """\
For a run it draws the error and spread, and what was saved of the fields and
the verification. For a calibration it draws the misfit, the prior and the
posterior. It prints the paths of the PNG files.

example:
  fastda plot run""",
    ),
    "tune": (
        "[--grid NAME=VALUES]... [options]",
        """\
Without --grid it uses the search of Choi and Lee (2025), which sets
--halfwidth, --inflation and --sigma. The best setting is then scored on fresh
seeds that had no part in choosing it.

example:
  fastda tune --method letkf --grid halfwidth=4,7,10 --grid inflation=1:1.1:0.02""",
    ),
    "reproduce": (
        "[options]",
        """\
The paper is Choi and Lee (2025), Physica D, 472, 134436. Its three tables hold
48 twin experiments on Lorenz-96, and it has five figures.

example, one cell of the tables:
  fastda reproduce --forcing 8 --obs-every 2 --members 20""",
    ),
}
